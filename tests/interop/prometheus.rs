//! Checks the alert rules and the dashboard's queries with Prometheus's `promtool`.

use crate::support::{Launch, require_tool};

const ALERTS: &str = include_str!("../../docs/deploy/alerts.yml");
const DASHBOARD: &str = include_str!("../../docs/deploy/dashboard.json");

fn promtool(arguments: &str, rules: &str) -> Launch {
    Launch::exactly(arguments)
        .program(require_tool("promtool", "prometheus"))
        .file("rules.yml", rules)
}

#[test]
fn the_alert_rules_are_valid() {
    let count = ALERTS.matches("- alert:").count();
    promtool("check rules rules.yml", ALERTS)
        .run()
        .check(0, &[&format!("SUCCESS: {count} rules found")]);
}

#[test]
fn the_dashboards_queries_are_valid() {
    let mut rules = String::from("groups:\n- name: dashboard\n  rules:\n");
    let queries: Vec<_> = DASHBOARD.split(r#""expr": "#).skip(1).collect();
    for (number, rest) in queries.iter().enumerate() {
        // A JSON string is a YAML string too.
        let query =
            rest.split_once(r#", "legendFormat""#).unwrap().0.replace("$__rate_interval", "1m");
        rules += &format!("  - record: query{number}\n    expr: {query}\n");
    }
    assert!(!queries.is_empty());
    promtool("check rules rules.yml", &rules)
        .run()
        .check(0, &[&format!("SUCCESS: {} rules found", queries.len())]);
}

#[test]
fn only_a_server_that_will_refuse_writes_is_reported_as_nearly_full() {
    let mut test =
        String::from("rule_files: [rules.yml]\ntests:\n- interval: 1m\n  input_series:\n");
    for (instance, limit, policy) in [
        ("full", 100, "noeviction"),
        ("roomy", 200, "noeviction"),
        ("unlimited", 0, "noeviction"),
        ("cache", 100, "allkeys-lru"),
    ] {
        for (name, value) in
            [("memory_used_bytes", 95), ("memory_max_bytes", limit), ("instance_info", 1)]
        {
            let policy = if name == "instance_info" {
                format!(r#",maxmemory_policy="{policy}""#)
            } else {
                String::new()
            };
            let series = format!(r#"redis_{name}{{instance="{instance}"{policy}}}"#);
            test += &format!("  - {{ series: '{series}', values: {value}+0x10 }}\n");
        }
    }
    test += "  promql_expr_test:\n  - expr: count by (instance) (ALERTS)\n    eval_time: 10m\n    \
             exp_samples: [{ labels: '{instance=\"full\"}', value: 1 }]\n";
    promtool("test rules test.yml", ALERTS).file("test.yml", &test).run().check(0, &["SUCCESS"]);
}
