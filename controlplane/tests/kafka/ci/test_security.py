"""With credentials, the listener serves only their holders, and only by their rights."""

import re
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic
from harness.confluent import Confluent
from harness.java import Java, JavaError, Jvm
from harness.kcat import Kcat
from harness.lab import BINARY, Lab, run
from harness.members import await_values
from harness.records import as_stored, in_log_order, numbered
from harness.waiting import PATIENCE

RECORDS = numbered(range(10), 2)


@pytest.fixture(scope="module")
def secure(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Lab]:
    with Lab(tmp_path_factory.mktemp("secure"), "--clusters", "a", "--security", "tls") as lab:
        yield lab


class Holder:
    """The clients' settings for a new credential."""

    def __init__(self, lab: Lab, name: str, *rights: str, authority: Path | None = None) -> None:
        self._lab, self._name, self._file = lab, name, lab.directory / f"{name}.pem"
        authority = authority or lab.directory / "authority.pem"
        run(BINARY, "certs", "client", self._file, "--authority", authority, "--name", name, *rights)
        self.password = run(BINARY, "certs", "password", self._file).decode().strip()
        self.trusted = lab.directory / "trusted.pem"
        pattern = r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----\n"
        certificates = re.findall(pattern, (lab.directory / "admin.pem").read_text(), re.DOTALL)
        self.trusted.write_text(certificates[-1])

    def librdkafka(self, way: str) -> dict[str, str]:
        ways = {
            "certificate": {"ssl.certificate.location": str(self._file), "ssl.key.location": str(self._file)},
            "sasl": {"sasl.mechanism": "PLAIN", "sasl.username": self._name, "sasl.password": self.password},
        }
        protocol = "SASL_SSL" if way == "sasl" else "SSL"
        return {"security.protocol": protocol, "ssl.ca.location": str(self.trusted), **ways[way]}

    def confluent(self, way: str) -> Confluent:
        return Confluent(self._lab.brokers(), self.librdkafka(way))

    def java(self, jvm: Jvm, way: str) -> Java:
        module = "org.apache.kafka.common.security.plain.PlainLoginModule"
        login = f'{module} required username="{self._name}" password="{self.password}";'
        ways = {
            "certificate": {"ssl.keystore.type": "PEM", "ssl.keystore.location": str(self._file)},
            "sasl": {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.jaas.config": login},
        }
        trust = {"ssl.truststore.type": "PEM", "ssl.truststore.location": str(self.trusted)}
        return Java(jvm, self._lab.brokers(), {"security.protocol": "SSL"} | trust | ways[way])


@pytest.mark.parametrize("way", ["certificate", "sasl"])
def test_a_holder_writes_and_reads(secure: Lab, jvm: Jvm, closing: Callable[[Any], Any], name: str, way: str) -> None:
    secure.create(name, 2)
    holder = Holder(secure, f"both-{way}", "--produce", name, "--consume", name)
    holder.java(jvm, way).write(name, RECORDS[:5])
    holder.confluent(way).write(name, RECORDS[5:])
    assert Kcat(secure.brokers(), holder.librdkafka(way)).read(name, 2) == as_stored(RECORDS)
    member = closing(holder.java(jvm, way).join(name, name))
    assert in_log_order(await_values([member], RECORDS)) == as_stored(RECORDS)
    member.close()
    assert holder.confluent(way).committed(name, name, 2) == [5, 5]


@pytest.mark.parametrize("way", ["certificate", "sasl"])
def test_a_holder_has_only_its_rights(secure: Lab, jvm: Jvm, name: str, way: str) -> None:
    secure.create(name, 2)
    secure.create(f"hidden-{way}", 1)
    writer = Holder(secure, f"writer-{way}", "--produce", name)
    reader = Holder(secure, f"reader-{way}", "--consume", name)
    writer.java(jvm, way).write(name, RECORDS)
    with pytest.raises(JavaError, match="TopicAuthorizationException"):
        writer.java(jvm, way).read(name, 2)
    with pytest.raises(JavaError, match="AuthorizationException"):
        reader.java(jvm, way).write(name, RECORDS)
    with pytest.raises(KafkaException, match="AUTHORIZATION_FAILED"):
        writer.confluent(way).commit(name, name, [1, 1])
    admin = reader.confluent(way).admin()
    assert list(admin.list_topics(timeout=PATIENCE).topics) == [name]
    for refused in (admin.delete_topics([name])[name], admin.create_topics([NewTopic("new", 1)])["new"]):
        with pytest.raises(KafkaException, match="AUTHORIZATION_FAILED"):
            refused.result()
    assert reader.confluent(way).read(name, 2) == as_stored(RECORDS)


def test_a_wrong_password_and_another_authority_are_refused(secure: Lab, jvm: Jvm, name: str) -> None:
    secure.create(name, 2)
    holder = Holder(secure, "forgetful", "--admin", "*")
    holder.password = "wrong"
    run(BINARY, "certs", "authority", secure.directory / "other.pem")
    stranger = Holder(secure, "stranger", "--admin", "*", authority=secure.directory / "other.pem")
    for refused in (holder, stranger):
        with pytest.raises(JavaError, match="SaslAuthenticationException"):
            refused.java(jvm, "sasl").read(name, 2)
    listed = Kcat(secure.brokers(), stranger.librdkafka("certificate")).attempt("-L", "-m", "1")
    assert listed.returncode != 0
    assert name.encode() not in listed.stdout


@pytest.mark.parametrize("way", ["plain", "tls"])
def test_nothing_is_served_without_a_credential(secure: Lab, way: str) -> None:
    host, port = secure.brokers().split(":")
    connection = socket.create_connection((host, int(port)), PATIENCE)
    if way == "tls":
        context = ssl.create_default_context(cafile=Holder(secure, "unused", "--consume", "x").trusted)
        connection = context.wrap_socket(connection, server_hostname=host)
    all_metadata = struct.pack(">hhihi", 3, 1, 7, -1, -1)
    with connection:
        connection.sendall(struct.pack(">i", len(all_metadata)) + all_metadata)
        try:
            answer = connection.makefile("rb").read()
        except (ConnectionError, ssl.SSLError):
            answer = b""
    is_tls_alert = answer.startswith(b"\x15\x03") and len(answer) == 7
    assert answer == b"" or is_tls_alert
