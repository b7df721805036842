from hybridsdn.evaluation.experiment import load_experiment, trials
from hybridsdn.evaluation.trial import run_trial


def test_sums_do_more_than_five_tuples_with_the_same_rules_by_the_compilers_count():
    part = load_experiment("reroute-sizes")[0].parts[0].quickly().model_copy(update={"defaults": ["shortest-path"]})
    five_tuples, sized = (run_trial(trial) for trial in trials(part, 1, None, False))
    assert 0 < sized["max_reroute_rules"] <= 4 and five_tuples["max_reroute_rules"] <= 4
    assert sized["quality"] > five_tuples["quality"] + 0.1
