<?xml version="1.0"?>
<!-- Jobs run in the client's JVM, keep their files in the test's folder, and end without a pause. -->
<configuration>
  <property><name>mapreduce.jobtracker.staging.root.dir</name><value>${java.io.tmpdir}/staging</value></property>
  <property><name>mapreduce.cluster.local.dir</name><value>${java.io.tmpdir}/local</value></property>
  <property><name>mapreduce.client.completion.pollinterval</name><value>100</value></property>
  <property><name>mapreduce.client.progressmonitor.pollinterval</name><value>100</value></property>
</configuration>
