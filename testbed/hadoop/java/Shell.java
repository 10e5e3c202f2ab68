import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.io.PrintStream;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FsShell;
import org.apache.hadoop.util.ToolRunner;

/** Runs `hadoop fs` commands side by side in one JVM, each with its own output. */
final class Shell {
  record Result(int status, byte[] out, String err) {}

  private static final ThreadLocal<OutputStream> OUT = new ThreadLocal<>();
  private static final ThreadLocal<OutputStream> ERR = new ThreadLocal<>();

  static void captureOutput() {
    System.setOut(byThread(OUT, System.out));
    System.setErr(byThread(ERR, System.err));
  }

  static Result run(Configuration conf, List<String> args) throws Exception {
    var out = new ByteArrayOutputStream();
    var err = new ByteArrayOutputStream();
    OUT.set(out);
    ERR.set(err);
    try {
      conf = new Configuration(conf);
      int status = ToolRunner.run(new FsShell(conf), args.toArray(String[]::new));
      return new Result(status, out.toByteArray(), err.toString());
    } finally {
      OUT.remove();
      ERR.remove();
    }
  }

  private static PrintStream byThread(ThreadLocal<OutputStream> own, OutputStream shared) {
    return new PrintStream(new OutputStream() {
      @Override
      public void write(int b) throws IOException {
        write(new byte[] {(byte) b}, 0, 1);
      }

      @Override
      public void write(byte[] b, int offset, int length) throws IOException {
        (own.get() == null ? shared : own.get()).write(b, offset, length);
      }
    });
  }
}
