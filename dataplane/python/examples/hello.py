"""Produces one record, and reads the stream up to that record. It may read in another cluster, and by a chosen path.

tailcast stream create greetings
python hello.py 127.0.0.1:7400 greetings [READ_SERVER [shm|net]]
"""

import argparse

import tailcast

parser = argparse.ArgumentParser()
parser.add_argument("server")
parser.add_argument("stream")
parser.add_argument("read_server", nargs="?")
parser.add_argument("via", nargs="?", default="auto")
arguments = parser.parse_args()

with tailcast.Client(arguments.server).producer(arguments.stream) as producer:
    ack = producer.send(b"hello").wait()

reader = tailcast.Client(arguments.read_server or arguments.server)
with reader.consumer(arguments.stream, via=arguments.via) as consumer:
    for record in consumer:
        print(f"by {consumer.via}, shard {record.shard}, record {record.sequence}: {record.value.decode()}")
        if (record.shard, record.sequence) == ack:
            break
