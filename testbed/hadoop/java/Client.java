import java.io.File;
import java.io.IOException;
import java.security.PrivilegedExceptionAction;
import java.util.Arrays;
import java.util.EnumSet;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.BlockLocation;
import org.apache.hadoop.fs.CreateFlag;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Options;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.hdfs.DFSOutputStream;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.protocol.DatanodeInfo;
import org.apache.hadoop.ipc.RPC;
import org.apache.hadoop.net.NetUtils;
import org.apache.hadoop.security.Credentials;
import org.apache.hadoop.security.UserGroupInformation;

/** One user of Hadoop's Java API, with settings, connections and leases of its own. */
final class Client {
  record Location(long offset, long length, String[] names) {}

  private final Configuration conf = new HdfsConfiguration();
  private final Map<Path, FSDataOutputStream> streams = new HashMap<>();
  private UserGroupInformation user;

  Object call(String op, List<String> args, byte[] data) throws Exception {
    switch (op) {
      case "load" -> conf.addResource(new Path(args.get(0)));
      case "set" -> conf.set(args.get(0), args.get(1));
      case "get" -> {
        return conf.get(args.get(0));
      }
      case "user" -> user = UserGroupInformation.createRemoteUser(args.get(0));
      case "tokens" -> user.addCredentials(Credentials.readTokenStorageFile(new File(args.get(0)), conf));
      case "spoilTokens" -> user.getTokens().forEach(token -> token.getPassword()[0] ^= 1);
      default -> {
        return user.doAs((PrivilegedExceptionAction<Object>) () -> ask(op, args, data));
      }
    }
    return null;
  }

  /** Does what has a result. */
  private Object ask(String op, List<String> args, byte[] data) throws Exception {
    if (op.equals("shell")) {
      return Shell.run(conf, args);
    }
    FileSystem fs = FileSystem.get(conf);
    Path path = args.isEmpty() ? null : new Path(args.get(0));
    return switch (op) {
      case "read" -> read(fs, path);
      case "pread" -> pread(fs, path, Long.parseLong(args.get(1)), Integer.parseInt(args.get(2)));
      case "length" -> fs.getFileStatus(path).getLen();
      case "rename" -> fs.rename(path, new Path(args.get(1)));
      case "delete" -> fs.delete(path, false);
      case "truncate" -> fs.truncate(path, Long.parseLong(args.get(1)));
      case "locations" -> locations(fs, path);
      case "recoverLease" -> dfs(fs).recoverLease(path);
      case "isFileClosed" -> dfs(fs).isFileClosed(path);
      case "createSnapshot" -> fs.createSnapshot(path).toString();
      case "server" -> NetUtils.getHostPortString(RPC.getServerAddress(dfs(fs).getClient().getNamenode()));
      case "pipeline" -> pipeline(streams.get(path));
      case "dataNodes" -> Arrays.stream(dfs(fs).getDataNodeStats()).filter(node -> node.getRemaining() > 0).count();
      default -> {
        act(fs, op, path, args, data);
        yield null;
      }
    };
  }

  /** Does what has none. */
  private void act(FileSystem fs, String op, Path path, List<String> args, byte[] data) throws IOException {
    switch (op) {
      case "create" -> streams.put(path, fs.create(path, false));
      case "append" -> streams.put(path, fs.append(path));
      case "appendNewBlock" ->
          streams.put(path, dfs(fs).append(path, EnumSet.of(CreateFlag.APPEND, CreateFlag.NEW_BLOCK), 4096, null));
      case "write" -> streams.get(path).write(data);
      case "hflush" -> streams.get(path).hflush();
      case "hsync" -> streams.get(path).hsync();
      case "close" -> streams.remove(path).close();
      case "replace" -> dfs(fs).rename(path, new Path(args.get(1)), Options.Rename.OVERWRITE);
      case "concat" -> fs.concat(path, args.stream().skip(1).map(Path::new).toArray(Path[]::new));
      case "fill" -> LargeFile.write(fs, path, Long.parseLong(args.get(1)));
      case "check" -> LargeFile.check(fs, path, Long.parseLong(args.get(1)));
      case "disconnect" -> FileSystem.closeAllForUGI(user);
      default -> throw new IllegalArgumentException("no operation " + op);
    }
  }

  private static DistributedFileSystem dfs(FileSystem fs) {
    return (DistributedFileSystem) fs;
  }

  /** Is empty until the stream has connected. */
  private static List<String> pipeline(FSDataOutputStream out) {
    DatanodeInfo[] nodes = ((DFSOutputStream) out.getWrappedStream()).getPipeline();
    return nodes == null ? List.of() : Arrays.stream(nodes).map(DatanodeInfo::getXferAddr).toList();
  }

  private static byte[] read(FileSystem fs, Path path) throws IOException {
    try (FSDataInputStream in = fs.open(path)) {
      return in.readAllBytes();
    }
  }

  private static byte[] pread(FileSystem fs, Path path, long offset, int length) throws IOException {
    try (FSDataInputStream in = fs.open(path)) {
      byte[] data = new byte[length];
      in.readFully(offset, data);
      return data;
    }
  }

  private static Location[] locations(FileSystem fs, Path path) throws IOException {
    BlockLocation[] blocks = fs.getFileBlockLocations(path, 0, fs.getFileStatus(path).getLen());
    Location[] locations = new Location[blocks.length];
    for (int i = 0; i < blocks.length; i++) {
      locations[i] = new Location(blocks[i].getOffset(), blocks[i].getLength(), blocks[i].getNames());
    }
    return locations;
  }
}
