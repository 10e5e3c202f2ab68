package org.apache.hadoop.fs.contract.hdfs;

import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.contract.AbstractBondedFSContract;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.hdfs.MiniDFSCluster;

/**
 * Comes before its namesake on the class path, which would start an HDFS. So HDFS's own test
 * classes run unchanged, with its contract's options, against fs.defaultFS.
 */
public final class HDFSContract extends AbstractBondedFSContract {
  /** The runner sets this for each class. */
  public static int blockSize;

  public HDFSContract(Configuration conf) {
    super(conf);
    addConfResource("contract/hdfs.xml");
    conf.set(getFilesystemConfKey(), FileSystem.getDefaultUri(conf).toString());
    conf.setInt("dfs.blocksize", blockSize);
  }

  @Override
  public String getScheme() {
    return "hdfs";
  }

  /** The cluster is already there. */
  public static void createCluster() {}

  /** The next class gets a new client, as it would from a new cluster. */
  public static void destroyCluster() throws IOException {
    FileSystem.closeAll();
  }

  /** One class asks this for its file system. A MiniDFSCluster made so starts nothing. */
  public static MiniDFSCluster getCluster() {
    return new MiniDFSCluster() {
      @Override
      public DistributedFileSystem getFileSystem() throws IOException {
        var contract = new HDFSContract(new Configuration());
        contract.init();
        return (DistributedFileSystem) contract.getTestFileSystem();
      }
    };
  }
}
