# For a Prometheus job named hybridsdn. A standby controller holds no switches, so it is left out where that matters.
groups:
  - name: hybridsdn
    rules:
      - alert: HybridsdnControllerDown
        expr: up{job="hybridsdn"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer. Switches go on by the rules that they hold."}
      - alert: HybridsdnNoActiveController
        expr: max(hybridsdn_active) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No controller holds the lease. Check etcd."}
      - alert: HybridsdnNotReady
        expr: hybridsdn_ready == 0 and hybridsdn_active == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Default routes are not confirmed on every switch. Run hybridsdn status."}
      - alert: HybridsdnProblem
        expr: hybridsdn_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A policy, a table or a reload needs the operator. Run hybridsdn status."}
      - alert: HybridsdnSwitchDisconnected
        expr: hybridsdn_switch_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.switch }} has no connection to the controller."}
      - alert: HybridsdnLinkDown
        expr: hybridsdn_link_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The link from {{ $labels.source }} to {{ $labels.target }} is down."}
      - alert: HybridsdnLinkFull
        expr: avg_over_time(hybridsdn_link_utilization[10m]) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The link from {{ $labels.source }} to {{ $labels.target }} stays over 90%."}
      - alert: HybridsdnRuleBudgetUsed
        expr: hybridsdn_switch_reroute_rules >= hybridsdn_switch_rule_budget and hybridsdn_switch_rule_budget > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.switch }} has no room for another reroute."}
      - alert: HybridsdnSourceUnhealthy
        expr: hybridsdn_source_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Flows of {{ $labels.source }} may not be moved. Run hybridsdn status."}
      - alert: HybridsdnPlansFail
        expr: increase(hybridsdn_plans_total{outcome="failed"}[10m]) > 5
        labels: {severity: warning}
        annotations: {summary: "The solver keeps failing. The log says why."}
