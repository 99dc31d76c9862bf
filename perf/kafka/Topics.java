import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.kafka.common.TopicPartition;

/** Makes and deletes topics. Partition 0 takes the load, and partition 1 shows whether a topic is being mirrored. */
final class Topics {
    private final Map<String, Admin> admins = new HashMap<>();

    private Admin admin(String broker) {
        return admins.computeIfAbsent(
                broker, address -> Admin.create(Map.of("bootstrap.servers", address, "retry.backoff.ms", 10)));
    }

    void create(String broker, String topic, boolean syncs) throws ExecutionException, InterruptedException {
        Map<String, String> settings = syncs ? Map.of("flush.messages", "1") : Map.of();
        admin(broker).createTopics(List.of(new NewTopic(topic, 2, (short) 1).configs(settings))).all().get();
    }

    void delete(String broker, String topic) throws ExecutionException, InterruptedException {
        admin(broker).deleteTopics(List.of(topic)).all().get();
    }

    /** How many records the partition has. */
    long end(String broker, String topic, int partition) throws ExecutionException, InterruptedException {
        TopicPartition wanted = new TopicPartition(topic, partition);
        return admin(broker).listOffsets(Map.of(wanted, OffsetSpec.latest())).partitionResult(wanted).get().offset();
    }
}
