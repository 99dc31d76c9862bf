import java.time.Duration;
import java.util.ArrayList;
import java.util.Collection;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;
import org.apache.kafka.clients.consumer.CommitFailedException;
import org.apache.kafka.clients.consumer.ConsumerRebalanceListener;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.RebalanceInProgressException;
import org.apache.kafka.common.errors.TimeoutException;

/** A member of a group on a thread of its own. It commits after every poll that brought records. */
final class Member implements ConsumerRebalanceListener {
    /** `fresh` are the records since the last look. */
    record State(Set<Integer> shards, List<Integer> revoked, List<Row> fresh) { }

    private final KafkaConsumer<byte[], byte[]> consumer;
    private final FutureTask<Void> task = new FutureTask<>(this::run, null);
    private final Set<Integer> shards = new HashSet<>();
    private final List<Integer> revoked = new ArrayList<>();
    private final List<Row> fresh = new ArrayList<>();
    private volatile boolean isLeaving;

    Member(Map<String, String> settings) {
        consumer = Clients.consumer(settings);
    }

    void join(String topic) {
        consumer.subscribe(List.of(topic), this);
        new Thread(task).start();
    }

    private void run() {
        try (consumer) {
            while (!isLeaving) {
                var records = consumer.poll(Duration.ofMillis(50));
                synchronized (this) {
                    records.forEach(record -> fresh.add(Row.of(record)));
                }
                if (!records.isEmpty()) {
                    commit();
                }
            }
        }
    }

    private void commit() {
        try {
            consumer.commitSync();
        } catch (CommitFailedException | RebalanceInProgressException | TimeoutException refused) {
            // A rebalance or an outage refuses a commit. The next one makes up for it.
            System.err.println("a commit has failed: " + refused);
        }
    }

    @Override
    public synchronized void onPartitionsAssigned(Collection<TopicPartition> given) {
        given.forEach(place -> shards.add(place.partition()));
    }

    @Override
    public void onPartitionsRevoked(Collection<TopicPartition> taken) {
        commit();
        onPartitionsLost(taken);
    }

    @Override
    public synchronized void onPartitionsLost(Collection<TopicPartition> taken) {
        taken.forEach(place -> shards.remove(place.partition()));
        taken.forEach(place -> revoked.add(place.partition()));
    }

    synchronized State state() throws ExecutionException, InterruptedException {
        if (task.isDone()) {
            task.get();
        }
        State state = new State(Set.copyOf(shards), List.copyOf(revoked), List.copyOf(fresh));
        fresh.clear();
        return state;
    }

    void leave() throws ExecutionException, InterruptedException {
        isLeaving = true;
        task.get();
    }
}
