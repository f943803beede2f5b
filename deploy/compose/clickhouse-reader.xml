<clickhouse>
  <profiles>
    <reader>
      <!-- 2 and not 1, since drivers send settings with a query. -->
      <readonly>2</readonly>
      <max_execution_time>60</max_execution_time>
      <max_memory_usage>2147483648</max_memory_usage>
      <constraints>
        <max_memory_usage><readonly/></max_memory_usage>
      </constraints>
    </reader>
  </profiles>
  <users>
    <reader>
      <password from_env="CLICKHOUSE_READER_PASSWORD"/>
      <networks><ip>::/0</ip></networks>
      <profile>reader</profile>
      <grants><query>GRANT SELECT ON tallygate.*</query></grants>
    </reader>
  </users>
</clickhouse>
