// Package hadooppb declares the messages of HDFS's client and data-transfer protocols,
// as far as Fallow reads or writes them. Only the fields' numbers and types are Hadoop's, so one
// message here stands for all of Hadoop's that have its shape.
package hadooppb
