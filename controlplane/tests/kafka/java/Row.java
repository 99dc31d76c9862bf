import java.util.Arrays;
import java.util.List;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.producer.ProducerRecord;

/** A record as it passes to and from the tests, in JSON. */
record Row(int shard, byte[] key, byte[] value, List<Header> headers, Long timestamp, Long offset) {
    record Header(String name, byte[] value) { }

    static Row of(ConsumerRecord<byte[], byte[]> read) {
        var headers = Arrays.stream(read.headers().toArray()).map(one -> new Header(one.key(), one.value()));
        return new Row(read.partition(), read.key(), read.value(), headers.toList(), read.timestamp(), read.offset());
    }

    ProducerRecord<byte[], byte[]> to(String topic) {
        var record = new ProducerRecord<>(topic, shard, timestamp, key, value);
        headers.forEach(header -> record.headers().add(header.name(), header.value()));
        return record;
    }
}
