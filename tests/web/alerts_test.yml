rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'hybridsdn_link_up{source="a", target="b", port="1"}', values: "1 1 0 0 0"}
      - {series: hybridsdn_ready, values: "0 0 0 0 0"}
      - {series: hybridsdn_active, values: "0 0 0 0 0"}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="HybridsdnLinkDown"}', value: 1}
          - {labels: '{alertname="HybridsdnNoActiveController"}', value: 1}
