<!-- The Kafka broker that the system tests start. scripts/test fetches it. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>espial</groupId>
  <artifactId>test-broker</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <!-- 4.3 and 4.4.0 can forget to mark a commit when they restart; see docs/cluster.md. -->
      <version>4.2.2</version>
    </dependency>
  </dependencies>
</project>
