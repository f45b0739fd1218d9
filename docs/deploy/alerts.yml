# Prometheus alert rules for Herald. HeraldDown expects the scrape job to be named "herald".
groups:
  - name: herald-server
    rules:
      - alert: HeraldDown
        expr: up{job="herald"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer on its metrics port."
      - alert: HeraldCannotPersist
        expr: redis_rdb_last_bgsave_status == 0 or redis_aof_last_write_status == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its snapshot or its AOF. Its log has the reason."
      - alert: HeraldClusterDown
        expr: redis_cluster_state == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} sees its cluster as down. Run CLUSTER NODES there."
  - name: herald-pubsub
    rules:
      - alert: HeraldSubscriberBehind
        expr: herald_pubsub_max_behind_bytes > 4 * 1024 * 1024
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a subscriber that is far behind. PUBSUB LAGGING names it."
      - alert: HeraldSubscribersCutOff
        expr: increase(herald_pubsub_subscribers_cut_off_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has cut off subscribers at their output limit. Its log names them."
      - alert: HeraldClusterMessagesDropped
        expr: increase(herald_cluster_publish_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not pass messages on to another node."
  - name: herald-histories
    rules:
      - alert: HeraldMessagesNotStored
        expr: increase(herald_history_unrecorded_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} could not store messages in their history. Its log has the reason."
      - alert: HeraldSubscribersMissedMessages
        expr: increase(herald_resume_certain_gaps_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has told resuming subscribers of lost messages. Their histories may be too short."
  - name: herald-groups
    rules:
      - alert: HeraldGroupBehind
        expr: herald_group_max_lag_messages > 1000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a group that is far behind. PUBSUB GROUPS names it."
      - alert: HeraldGroupMissedMessages
        expr: increase(herald_group_missed_messages_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has trimmed messages that a group had not read."
  - name: herald-memory
    rules:
      - alert: HeraldMemoryNearlyFull
        expr: redis_memory_used_bytes / (redis_memory_max_bytes > 0) > 0.9
          and on (job, instance) redis_instance_info{maxmemory_policy="noeviction"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is above 90% of maxmemory, where it will refuse writes."
      - alert: HeraldMemoryFragmented
        expr: redis_mem_fragmentation_ratio > 1.5 and redis_mem_fragmentation_bytes > 512 * 1024 * 1024
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps much unused memory resident. Consider activedefrag."
  - name: herald-replication
    rules:
      - alert: HeraldReplicaCutOff
        expr: redis_master_link_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no link to its primary."
      - alert: HeraldReplicaDiverged
        expr: herald_replica_diverged == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot apply a command from its primary. INFO replication has the cause."
      - alert: HeraldReplicaSilent
        expr: redis_connected_slave_lag_seconds > 10
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a replica that does not acknowledge writes."
