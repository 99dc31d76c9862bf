import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import org.apache.kafka.tools.ConsumerPerformance;
import org.apache.kafka.tools.ProducerPerformance;

/**
 * Runs kafka-producer-perf-test and kafka-consumer-perf-test, unchanged, as threads of one JVM that stays warm. A line
 * of input has commands apart by semicolons, each `produce` or `consume` and the tool's arguments. They run at once,
 * and the line `done` follows their output.
 */
final class PerfTools {
    public static void main(String[] arguments) throws ExecutionException, InterruptedException, IOException {
        ExecutorService threads = Executors.newCachedThreadPool();
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        try {
            for (String line = input.readLine(); line != null; line = input.readLine()) {
                List<Callable<Void>> tools = new ArrayList<>();
                for (String command : line.split(";")) {
                    tools.add(() -> run(command.split(" ")));
                }
                for (Future<Void> tool : threads.invokeAll(tools)) {
                    tool.get();
                }
                System.out.println("done");
            }
        } finally {
            threads.shutdown();
        }
    }

    private static Void run(String[] words) throws Exception {
        String[] arguments = Arrays.copyOfRange(words, 1, words.length);
        if (words[0].equals("produce")) {
            ProducerPerformance.main(arguments);
        } else {
            ConsumerPerformance.main(arguments);
        }
        return null;
    }
}
