import java.io.IOException;
import java.util.Arrays;
import java.util.Random;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/**
 * The benchmark's files. Their bytes are random with a prime period, so that a packet or a block
 * in the wrong place is noticed, and making and checking them costs next to nothing.
 */
final class LargeFile {
  private static final int PERIOD = 1_000_003;
  private static final int BUFFER = 1 << 20;
  private static final byte[] PATTERN = new byte[PERIOD + BUFFER];

  static {
    new Random(1).nextBytes(PATTERN);
    for (int i = PERIOD; i < PATTERN.length; i++) {
      PATTERN[i] = PATTERN[i - PERIOD];
    }
  }

  static void write(FileSystem fs, Path path, long size) throws IOException {
    try (FSDataOutputStream out = fs.create(path, false)) {
      for (long at = 0; at < size; at += BUFFER) {
        out.write(PATTERN, (int) (at % PERIOD), (int) Math.min(BUFFER, size - at));
      }
    }
  }

  static void check(FileSystem fs, Path path, long size) throws IOException {
    byte[] buffer = new byte[BUFFER];
    long at = 0;
    try (FSDataInputStream in = fs.open(path)) {
      for (int n; (n = in.read(buffer)) >= 0; at += n) {
        int from = (int) (at % PERIOD);
        int wrong = Arrays.mismatch(buffer, 0, n, PATTERN, from, from + n);
        if (wrong >= 0) {
          throw new IOException(path + " is wrong at byte " + (at + wrong));
        }
      }
    }
    if (at != size) {
      throw new IOException(path + " has " + at + " bytes, not " + size);
    }
  }
}
