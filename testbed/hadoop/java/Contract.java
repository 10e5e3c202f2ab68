import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.util.Map;
import java.util.TreeMap;
import java.util.jar.JarEntry;
import java.util.jar.JarFile;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.hadoop.fs.contract.hdfs.HDFSContract;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.junit.runner.Description;
import org.junit.runner.JUnitCore;
import org.junit.runner.notification.Failure;
import org.junit.runner.notification.RunListener;

/** Runs the contract classes of HDFS's test jar, and writes each test's outcome to a JSON file. */
public final class Contract extends RunListener {
  record Outcome(String result, String why) {}

  private static final Pattern CLASS =
      Pattern.compile("(org/apache/hadoop/fs/contract/hdfs/TestHDFSContract\\w+)\\.class");

  private final Map<String, Outcome> outcomes = new TreeMap<>();

  public static void main(String[] args) throws Exception {
    var contract = new Contract();
    var junit = new JUnitCore();
    junit.addListener(contract);
    var testJar = new File(MiniDFSCluster.class.getProtectionDomain().getCodeSource().getLocation().toURI());
    try (var jar = new JarFile(testJar)) {
      for (String entry : jar.stream().map(JarEntry::getName).sorted().toList()) {
        Matcher name = CLASS.matcher(entry);
        if (name.matches()) {
          // HDFS uses 1 KiB throughout, at which the vectored reads alone write thousands of blocks.
          HDFSContract.blockSize = entry.contains("VectoredRead") ? 16 << 10 : 1 << 10;
          junit.run(Class.forName(name.group(1).replace('/', '.')));
        }
      }
    }
    new ObjectMapper().writeValue(new File(args[0]), contract.outcomes);
    System.exit(0);
  }

  @Override
  public void testFinished(Description test) {
    note(test, "passed", "");
  }

  @Override
  public void testFailure(Failure failure) {
    note(failure.getDescription(), "failed", failure.getTrace());
  }

  @Override
  public void testAssumptionFailure(Failure failure) {
    note(failure.getDescription(), "skipped", failure.getMessage());
  }

  @Override
  public void testIgnored(Description test) {
    note(test, "skipped", "ignored");
  }

  /** Keeps the first news of a test, since one that fails also finishes. */
  private void note(Description test, String result, String why) {
    String name = test.getClassName().replaceFirst(".*TestHDFSContract", "") + "." + test.getMethodName();
    outcomes.putIfAbsent(name, new Outcome(result, why));
  }
}
