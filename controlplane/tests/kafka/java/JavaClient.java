import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import java.util.stream.IntStream;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.ApiException;
import org.apache.kafka.common.errors.TimeoutException;

/** Runs Kafka's Java client for the tests. Each line of input is a call in JSON, and gets one line of answer. */
final class JavaClient {
    /** `name` is the caller's for a writer or a member. Each verb uses only some of the fields. */
    record Call(
            String verb, int name, Map<String, String> settings, String topic, int shards, List<Row> records,
            int perSecond, List<Long> times) { }

    private final Map<Integer, Writer> writers = new HashMap<>();
    private final Map<Integer, Member> members = new HashMap<>();

    public static void main(String[] arguments) throws IOException, InterruptedException {
        var json = new ObjectMapper();
        var client = new JavaClient();
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            Map<String, Object> answer;
            try {
                answer = Collections.singletonMap("result", client.serve(json.readValue(line, Call.class)));
            } catch (ExecutionException | RuntimeException failure) {
                answer = Map.of("error", describe(failure));
            }
            System.out.writeBytes(json.writeValueAsBytes(answer));
            System.out.println();
        }
        System.exit(0);
    }

    private static String describe(Throwable failure) {
        return failure instanceof ApiException || failure.getCause() == null
                ? failure.getClass().getSimpleName() + ": " + failure.getMessage()
                : describe(failure.getCause());
    }

    private Object serve(Call call) throws ExecutionException, InterruptedException {
        return switch (call.verb()) {
            case "read" -> read(call);
            case "offsets" -> offsets(call);
            case "acknowledged" -> writers.get(call.name()).acknowledged();
            case "finish" -> writers.get(call.name()).finish();
            case "state" -> members.get(call.name()).state();
            default -> {
                act(call);
                yield null;
            }
        };
    }

    private void act(Call call) throws ExecutionException, InterruptedException {
        switch (call.verb()) {
            case "write" ->
                writers.put(call.name(), new Writer(call.settings(), call.topic(), call.records(), call.perSecond()));
            case "stop" -> writers.get(call.name()).stop();
            case "join" -> members.computeIfAbsent(call.name(), name -> new Member(call.settings())).join(call.topic());
            case "leave" -> members.get(call.name()).leave();
            case "transact" -> {
                try (var producer = Clients.producer(call.settings())) {
                    producer.initTransactions();
                }
            }
            default -> throw new IllegalArgumentException("there is no verb " + call.verb());
        }
    }

    private static List<Row> read(Call call) {
        try (var consumer = Clients.consumer(call.settings())) {
            var places = IntStream.range(0, call.shards()).mapToObj(at -> new TopicPartition(call.topic(), at)).toList();
            consumer.assign(places);
            var ends = consumer.endOffsets(places);
            List<Row> rows = new ArrayList<>();
            long deadline = System.nanoTime() + Clients.PATIENCE.toNanos();
            while (places.stream().anyMatch(place -> consumer.position(place) < ends.get(place))) {
                if (System.nanoTime() > deadline) {
                    throw new TimeoutException("only " + rows.size() + " records came, for the ends " + ends);
                }
                consumer.poll(Duration.ofMillis(100)).forEach(record -> rows.add(Row.of(record)));
            }
            return rows;
        }
    }

    private static List<Long> offsets(Call call) {
        try (var consumer = Clients.consumer(call.settings())) {
            var place = new TopicPartition(call.topic(), 0);
            return call.times().stream()
                    .map(time -> consumer.offsetsForTimes(Map.of(place, time)).get(place))
                    .map(found -> found == null ? null : found.offset())
                    .toList();
        }
    }
}
