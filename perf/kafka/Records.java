import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Instant;

/** The records of perf/src/load/record.rs, made from the same noise. */
final class Records {
    private static final int HEAD_BYTES = 16;
    private static final int VARIANTS = 4093;

    private final byte[] noise;

    Records(byte[] noise) {
        this.noise = noise.clone();
    }

    /** Nanoseconds since 1970. */
    static long now() {
        Instant now = Instant.now();
        return now.getEpochSecond() * 1_000_000_000L + now.getNano();
    }

    private static int variant(long number) {
        return (int) (number * 977 % VARIANTS);
    }

    /** Makes record `number` in place. The producer has copied it by the time that `send` returns. */
    void fill(byte[] record, long number, long due) {
        ByteBuffer.wrap(record).order(ByteOrder.LITTLE_ENDIAN).putLong(due).putLong(number);
        System.arraycopy(noise, variant(number), record, HEAD_BYTES, record.length - HEAD_BYTES);
    }

    /** Compares every byte, and returns when the record was due. */
    long check(ByteBuffer record, int length, long number) {
        record.order(ByteOrder.LITTLE_ENDIAN);
        long due = record.getLong();
        if (record.getLong() != number || !record.equals(ByteBuffer.wrap(noise, variant(number), length - HEAD_BYTES))) {
            throw new IllegalStateException("record " + number + " is wrong");
        }
        return due;
    }
}
