import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicReference;
import java.util.concurrent.locks.LockSupport;
import java.util.function.LongConsumer;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.serialization.ByteBufferDeserializer;

/** The loads of perf/src/peers/workloads.rs, by Kafka's own client. */
final class Workloads {
    private static final int RECORD_BYTES = 1000;
    /** With the record batch's header, this is within the broker's default limit. */
    private static final int LARGEST_BATCH = 1_000_000;
    private static final long LEAST_SLEEP_NANOS = 500_000;
    /** Each producer of a flood has this many acknowledged before the time begins. */
    private static final int UNTIMED_RECORDS = 4;

    private final Records records;
    private final ExecutorService threads = Executors.newCachedThreadPool();
    private final AtomicReference<Exception> failure = new AtomicReference<>();
    private final Callback checked = (metadata, error) -> noteFailure(error);

    Workloads(Records records) {
        this.records = records;
    }

    private void noteFailure(Exception error) {
        if (error != null) {
            failure.set(error);
        }
    }

    private void throwFailure() throws ExecutionException {
        if (failure.get() != null) {
            throw new ExecutionException(failure.get());
        }
    }

    private static List<KafkaProducer<byte[], byte[]>> producers(
            String broker, String topic, int count, int window, int batch, int lingerMs) {
        Map<String, Object> settings = new HashMap<>(Map.of("bootstrap.servers", broker, "acks", "all"));
        settings.putAll(Map.of("buffer.memory", window, "batch.size", batch, "linger.ms", lingerMs));
        settings.putAll(Map.of("send.buffer.bytes", -1, "enable.metrics.push", false, "metric.reporters", ""));
        List<KafkaProducer<byte[], byte[]>> producers = new ArrayList<>();
        for (int made = 0; made < count; made++) {
            producers.add(new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer()));
        }
        producers.forEach(producer -> producer.partitionsFor(topic));
        return producers;
    }

    private static KafkaConsumer<ByteBuffer, ByteBuffer> consumer(String broker, String topic, int fetchBytes) {
        Map<String, Object> settings = new HashMap<>(Map.of("bootstrap.servers", broker, "max.poll.records", 100_000));
        settings.putAll(Map.of("max.partition.fetch.bytes", fetchBytes, "receive.buffer.bytes", -1));
        settings.putAll(Map.of("enable.metrics.push", false, "metric.reporters", "", "fetch.max.wait.ms", 100));
        var consumer = new KafkaConsumer<>(settings, new ByteBufferDeserializer(), new ByteBufferDeserializer());
        TopicPartition partition = new TopicPartition(topic, 0);
        consumer.assign(List.of(partition));
        // Asking for the position makes the connection.
        consumer.seekToBeginning(List.of(partition));
        consumer.position(partition);
        return consumer;
    }

    private long sum(List<Callable<Long>> tasks) throws ExecutionException, InterruptedException {
        long sum = 0;
        for (Future<Long> result : threads.invokeAll(tasks)) {
            sum += result.get();
        }
        throwFailure();
        return sum;
    }

    /** Sends one record to partition 1. */
    void probe(String broker, String topic) throws ExecutionException, InterruptedException {
        try (var producer = producers(broker, topic, 1, 1 << 20, 1 << 10, 0).get(0)) {
            producer.send(new ProducerRecord<>(topic, 1, null, new byte[1])).get();
        }
    }

    /** Each producer sends `most` records, or for `millis`. Returns the timed records and nanoseconds of all. */
    long[] flood(String broker, String topic, int count, int length, int window, long most, long millis)
            throws ExecutionException, InterruptedException {
        var producers = producers(broker, topic, count, window, Math.min(LARGEST_BATCH, window / 4), 10);
        byte[] first = new byte[length];
        for (int number = 0; number < UNTIMED_RECORDS; number++) {
            records.fill(first, number, 0);
            producers.forEach(producer -> producer.send(new ProducerRecord<>(topic, 0, null, first), checked));
        }
        producers.forEach(KafkaProducer::flush);
        long began = System.nanoTime();
        List<Callable<Long>> tasks = new ArrayList<>();
        for (var producer : producers) {
            tasks.add(() -> {
                byte[] record = new byte[length];
                long sent = UNTIMED_RECORDS;
                while (sent < most && (sent % 16 != 0 || System.nanoTime() - began < millis * 1_000_000)) {
                    records.fill(record, sent++, 0);
                    producer.send(new ProducerRecord<>(topic, 0, null, record), checked);
                }
                producer.flush();
                return sent - UNTIMED_RECORDS;
            });
        }
        long[] result = {sum(tasks), System.nanoTime() - began};
        producers.forEach(KafkaProducer::close);
        return result;
    }

    private long receive(KafkaConsumer<ByteBuffer, ByteBuffer> consumer, long count, LongConsumer each) {
        long next = 0;
        while (next < count) {
            for (ConsumerRecord<ByteBuffer, ByteBuffer> record : consumer.poll(Duration.ofSeconds(1))) {
                each.accept(records.check(record.value(), RECORD_BYTES, next++));
            }
        }
        return next;
    }

    /** Each consumer reads and compares `each` records. Returns the nanoseconds that this took, once all were open. */
    long read(String broker, String topic, int count, long each) throws ExecutionException, InterruptedException {
        List<KafkaConsumer<ByteBuffer, ByteBuffer>> consumers = new ArrayList<>();
        List<Callable<Long>> tasks = new ArrayList<>();
        for (int made = 0; made < count; made++) {
            var consumer = consumer(broker, topic, count == 1 ? 4 << 20 : 1 << 20);
            consumers.add(consumer);
            tasks.add(() -> receive(consumer, each, due -> { }));
        }
        long began = System.nanoTime();
        sum(tasks);
        long spent = System.nanoTime() - began;
        sum(consumers.stream().<Callable<Long>>map(consumer -> () -> {
            consumer.close();
            return 0L;
        }).toList());
        return spent;
    }

    /**
     * Sends on a schedule. Returns when that began, and then when each record was acknowledged, or was read from the
     * broker `readAt` if there is one.
     */
    long[] paced(String broker, String readAt, String topic, int count, double perSecond, int total)
            throws ExecutionException, InterruptedException {
        var producers = producers(broker, topic, count, 32 << 20, 64 << 10, 0);
        var consumer = readAt == null ? null : consumer(readAt, topic, 1 << 20);
        long[] times = new long[1 + total];
        times[0] = Records.now() + 100_000_000;
        List<Callable<Long>> tasks = new ArrayList<>();
        tasks.add(() -> {
            byte[] record = new byte[RECORD_BYTES];
            for (int number = 0; number < total; number++) {
                long due = times[0] + (long) (number / perSecond * 1e9);
                while (Records.now() < due) {
                    LockSupport.parkNanos(Math.max(due - Records.now(), LEAST_SLEEP_NANOS));
                }
                records.fill(record, number, due);
                int place = 1 + number;
                Callback timed = (metadata, error) -> {
                    times[place] = Records.now();
                    noteFailure(error);
                };
                Callback callback = consumer == null ? timed : checked;
                producers.get(number % count).send(new ProducerRecord<>(topic, 0, null, record), callback);
            }
            producers.forEach(KafkaProducer::close);
            return 0L;
        });
        if (consumer != null) {
            tasks.add(() -> {
                int[] place = {1};
                try (consumer) {
                    return receive(consumer, total, due -> times[place[0]++] = Records.now());
                }
            });
        }
        sum(tasks);
        return times;
    }
}
