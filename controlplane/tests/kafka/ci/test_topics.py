"""Topics are streams, and what is not supported is refused at once."""

from collections.abc import Callable

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, NewTopic
from harness.confluent import Confluent
from harness.java import Java, JavaError, Jvm
from harness.kcat import Kcat
from harness.lab import Lab
from harness.native import Native
from harness.records import as_stored, numbered
from harness.waiting import PATIENCE


def streams(lab: Lab) -> str:
    return lab.tailcast("stream", "list").decode()


def test_a_topic_is_made_described_and_deleted(lab: Lab, name: str) -> None:
    admin = Confluent(lab.brokers()).admin()
    admin.create_topics([NewTopic(name, 4, config={"retention.ms": "86400000"})])[name].result()
    assert len(lab.ask("stream", "show", name)["shard_status"]) == 4
    lab.tailcast("stream", "update", name, "--retain-bytes", "1GiB")
    (described,) = admin.describe_configs([ConfigResource("topic", name)]).values()
    values = {key: entry.value for key, entry in described.result().items()}
    assert (values["retention.ms"], values["retention.bytes"]) == ("86400000", str(1 << 30))
    admin.delete_topics([name])[name].result()
    assert name not in streams(lab)


def test_a_setting_that_would_be_ignored_is_refused(lab: Lab, name: str) -> None:
    admin = Confluent(lab.brokers()).admin()
    with pytest.raises(KafkaException, match="INVALID_CONFIG"):
        admin.create_topics([NewTopic(name, 1, config={"cleanup.policy": "compact"})])[name].result()
    assert name not in streams(lab)


def test_no_topic_is_made_on_first_use_by_default(lab: Lab, name: str) -> None:
    listed = Kcat(lab.brokers(), {"allow.auto.create.topics": "true"}).attempt("-L", "-t", name)
    assert b"Unknown topic or partition" in listed.stdout
    assert name not in streams(lab)


def test_a_topic_is_made_on_first_use_if_the_config_says_so(own_lab: Callable[..., Lab], jvm: Jvm) -> None:
    lab = own_lab("--clusters", "a", "--set", "kafka.auto_create=true", "--set", "kafka.auto_create_shards=3")
    assert lab.ask("status")["kafka"] == lab.brokers()
    records = numbered(range(9), 3)
    Java(jvm, lab.brokers()).write("fresh", records)
    assert Native(lab).read("fresh", 3) == as_stored(records)


def test_transactions_are_refused_at_once(lab: Lab, jvm: Jvm) -> None:
    """An error that clients retry would end as a time-out."""
    with pytest.raises(JavaError, match="TransactionalIdAuthorizationException"):
        Java(jvm, lab.brokers()).begin_transactions()
    with pytest.raises(KafkaException) as refusal:
        Confluent(lab.brokers()).producer({"transactional.id": "transfers"}).init_transactions(PATIENCE)
    assert refusal.value.args[0].code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED
