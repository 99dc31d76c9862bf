import pickle

import pytest

import tailcast
from conftest import Lab, names, numbers, produce, wait_until


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"via": "tcp"}, tailcast.InvalidInputError, "use one of"),
        ({"start": "newest"}, tailcast.InvalidInputError, "oldest"),
        ({"start": 2**64}, tailcast.InvalidInputError, "64 bits"),
        ({"shards": [-1]}, tailcast.InvalidInputError, "a shard cannot be -1"),
        ({"shards": [1]}, tailcast.InvalidInputError, "no shard 1"),
        ({"failover_after": float("nan")}, tailcast.InvalidInputError, "seconds"),
        ({"folow": False}, TypeError, "folow"),
        ({"follow": "no"}, TypeError, r"'follow'.*help\(tailcast.ConsumerOptions\)"),
        ({"shards": 0}, TypeError, "'shards'"),
        ({"resume": "text"}, TypeError, r"'resume'.*Checkpoint\(text\)"),
    ],
)
def test_a_wrong_option_is_named(client, stream, options, error, words):
    with pytest.raises(error, match=words):
        client.consumer(stream, **options)


def test_a_stream_that_is_no_name_is_refused(client):
    with pytest.raises(TypeError, match="a stream's name"):
        client.consumer(5)


def test_a_refused_record_leaves_the_producer_usable(client, stream):
    with client.producer(stream) as producer:
        for wrong in ("text", 5):
            with pytest.raises(TypeError, match="encode it"):
                producer.send(wrong)
        with pytest.raises(TypeError, match="a header must be"):
            producer.send(b"", headers=["name"])
        with pytest.raises(ValueError, match="over the limit"):
            producer.send(bytes(tailcast.MAX_RECORD_BYTES + 1))
        assert producer.send(b"").wait().sequence == 0
    with pytest.raises(tailcast.ClosedError, match="producer is closed"):
        producer.send(b"")


def test_each_kind_of_failure_has_its_exception(lab, client, stream):
    with pytest.raises(tailcast.InvalidInputError, match="HOST:PORT"):
        tailcast.Client("http://node")
    with pytest.raises(tailcast.UnknownStreamError):
        client.producer("absent")
    with pytest.raises(tailcast.DamagedError):
        tailcast.Checkpoint("{}")
    copy = tailcast.Client(lab.servers["b"])
    wait_until(lambda: stream in copy.streams())
    with pytest.raises(tailcast.RefusedError, match="produce to its source"):
        copy.producer(stream)


def test_a_credential_is_asked_for_without_a_flag_and_is_accepted(tmp_path):
    with Lab(tmp_path, "--clusters", "a", "--security", "tls") as lab:
        with pytest.raises(tailcast.DeniedError, match="credential") as denied:
            tailcast.Client(lab.servers["a"]).streams()
        assert "--" not in str(denied.value)
        client = tailcast.Client(lab.servers["a"], credential=tmp_path / "admin.pem")
        client.create_stream("s")
        produce(client, "s", [b"secret"])
        assert [record.value for record in client.consumer("s", follow=False)] == [b"secret"]


def test_a_gap_names_its_records_or_is_skipped_with_a_warning(client, caplog):
    name = next(names)
    client.create_stream(name, roll_bytes=1, retain_bytes=1)
    for value in numbers(0, 4):
        produce(client, name, [value])
    wait_until(lambda: client.stream_info(name).sequences[0].start > 0)
    with pytest.raises(tailcast.GapError) as gap:
        client.consumer(name, start=0)
    lost = pickle.loads(pickle.dumps(gap.value)).lost
    assert lost == (name, 0, range(lost.resume_at), lost.resume_at)
    assert lost.resume_at > 0
    assert "--" not in str(gap.value)

    assert list(client.consumer(name, start=0, skip_gaps=True, follow=False))[-1].sequence == 3
    assert "and are skipped" in caplog.text
