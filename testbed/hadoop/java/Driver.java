import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.OutputStream;
import java.io.PrintWriter;
import java.io.StringWriter;
import java.net.StandardProtocolFamily;
import java.net.UnixDomainSocketAddress;
import java.nio.channels.Channels;
import java.nio.channels.ServerSocketChannel;
import java.nio.channels.SocketChannel;
import java.nio.charset.StandardCharsets;
import java.util.List;

/**
 * Lets the Go tests share one JVM. Each connection to its socket is one {@link Client}, and
 * carries requests and replies as lines of JSON. It ends when its standard input does.
 */
public final class Driver {
  record Request(String op, List<String> args, byte[] data) {}

  record Reply(Object value, String thrown) {}

  private static final ObjectMapper JSON = new ObjectMapper();

  public static void main(String[] args) throws IOException {
    Shell.captureOutput();
    var listener = ServerSocketChannel.open(StandardProtocolFamily.UNIX);
    listener.bind(UnixDomainSocketAddress.of(args[0]));
    new Thread(() -> accept(listener)).start();
    System.in.readAllBytes();
    Runtime.getRuntime().halt(0); // Hadoop's hooks would wait for clusters that are gone
  }

  private static void accept(ServerSocketChannel listener) {
    try {
      while (true) {
        SocketChannel conn = listener.accept();
        new Thread(() -> serve(conn)).start();
      }
    } catch (IOException e) {
      e.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
  }

  private static void serve(SocketChannel conn) {
    var requests = new BufferedReader(Channels.newReader(conn, StandardCharsets.UTF_8));
    OutputStream replies = Channels.newOutputStream(conn);
    var client = new Client();
    try (conn) {
      for (String line; (line = requests.readLine()) != null; ) {
        replies.write(JSON.writeValueAsBytes(answer(client, JSON.readValue(line, Request.class))));
      }
    } catch (IOException e) {
      e.printStackTrace();
    }
  }

  private static Reply answer(Client client, Request request) {
    try {
      return new Reply(client.call(request.op(), request.args(), request.data()), null);
    } catch (Exception e) {
      var trace = new StringWriter();
      e.printStackTrace(new PrintWriter(trace));
      return new Reply(null, trace.toString());
    }
  }
}
