import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.locks.LockSupport;
import org.apache.kafka.clients.producer.RecordMetadata;

/** A producer that sends its records on a thread of its own: at once, or so many a second. */
final class Writer {
    private final AtomicInteger acknowledged = new AtomicInteger();
    private final FutureTask<List<Long>> task;
    private volatile boolean isStopped;

    Writer(Map<String, String> settings, String topic, List<Row> rows, int perSecond) {
        task = new FutureTask<>(() -> send(settings, topic, rows, perSecond));
        new Thread(task).start();
    }

    private List<Long> send(Map<String, String> settings, String topic, List<Row> rows, int perSecond)
            throws ExecutionException, InterruptedException {
        var producer = Clients.producer(settings);
        try {
            List<Future<RecordMetadata>> sent = new ArrayList<>();
            long began = System.nanoTime();
            while (sent.size() < rows.size() && !isStopped) {
                if (perSecond > 0) {
                    LockSupport.parkNanos(began + sent.size() * 1_000_000_000L / perSecond - System.nanoTime());
                }
                sent.add(producer.send(
                        rows.get(sent.size()).to(topic),
                        (place, error) -> acknowledged.addAndGet(error == null ? 1 : 0)));
            }
            List<Long> offsets = new ArrayList<>();
            // The producer's own time limit ends each of these waits.
            for (Future<RecordMetadata> one : sent) {
                offsets.add(one.get().offset());
            }
            return offsets;
        } finally {
            producer.close(Duration.ZERO);
        }
    }

    int acknowledged() {
        return acknowledged.get();
    }

    void stop() {
        isStopped = true;
    }

    List<Long> finish() throws ExecutionException, InterruptedException {
        return task.get();
    }
}
