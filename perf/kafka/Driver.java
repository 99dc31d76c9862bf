import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.concurrent.ExecutionException;
import java.util.stream.Collectors;

/**
 * Runs Kafka's clients for perf/src/peers/kafka, in one JVM that stays warm. The first line of its input is the noise
 * that records are made from. Each further line is a command, a broker, a topic and the command's arguments, and is
 * answered with a line of numbers.
 */
public final class Driver {
    private final Topics topics = new Topics();
    private final Workloads workloads;

    private Driver(Records records) {
        workloads = new Workloads(records);
    }

    private long[] run(String[] words) throws ExecutionException, InterruptedException {
        String broker = words[1];
        String topic = words[2];
        switch (words[0]) {
            case "create" -> topics.create(broker, topic, Boolean.parseBoolean(words[3]));
            case "delete" -> topics.delete(broker, topic);
            case "probe" -> workloads.probe(broker, topic);
            case "end" -> {
                return new long[] {topics.end(broker, topic, Integer.parseInt(words[3]))};
            }
            case "flood" -> {
                return workloads.flood(broker, topic, Integer.parseInt(words[3]), Integer.parseInt(words[4]),
                        Integer.parseInt(words[5]), Long.parseLong(words[6]), Long.parseLong(words[7]));
            }
            case "read" -> {
                return new long[] {workloads.read(broker, topic, Integer.parseInt(words[3]), Long.parseLong(words[4]))};
            }
            case "paced" -> {
                return workloads.paced(broker, words.length > 6 ? words[6] : null, topic, Integer.parseInt(words[3]),
                        Double.parseDouble(words[4]), Integer.parseInt(words[5]));
            }
            default -> throw new IllegalArgumentException("no such command: " + words[0]);
        }
        return new long[0];
    }

    public static void main(String[] arguments) throws IOException, InterruptedException {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        Driver driver = new Driver(new Records(HexFormat.of().parseHex(input.readLine())));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            try {
                long[] numbers = driver.run(line.split(" "));
                System.out.println(Arrays.stream(numbers).mapToObj(Long::toString).collect(Collectors.joining(" ")));
            } catch (ExecutionException | RuntimeException error) {
                System.out.println(error.toString().replace('\n', ' '));
            }
        }
        System.exit(0);
    }
}
