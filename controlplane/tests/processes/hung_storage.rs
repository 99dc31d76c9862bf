//! Storage that stops answering.
