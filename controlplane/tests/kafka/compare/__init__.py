"""The same scenarios against a real Kafka broker and against Tailcast. docs/checks.md describes them."""
