"""A program written against the releases. These lists may grow, and never shrink."""

import functools
import inspect
import json

import pandas as pd
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.cli import main

pytestmark = pytest.mark.may_warn("Sampling was skipped", "within Monte Carlo error of the threshold")


class Released:
    # plots__funnel stands for plots.funnel
    def analyze(
        formula,
        data,
        *,
        center=None,
        components=None,
        alpha=0.05,
        max_components=5,
        halve_alpha=False,
        bootstrap=None,
        fdr=0.05,
        null=None,
        margin_ratio=None,
        margin_difference=None,
        higher_is=None,
        title=None,
        outcome=None,
        names=None,
        target=None,
        power=None,
        posterior=True,
        draws=1000,
        target_accept=0.9,
        executor=None,
        **options,
    ): ...
    def exceedance(source, *, ratio=None, difference=None, fdr=0.05, higher_is=None): ...
    def fit(
        formula,
        data,
        components=2,
        *,
        family="bernoulli",
        link=None,
        model=None,
        priors=None,
        component_df=None,
        center_terms=None,
        cuts=None,
        known_se=None,
        period=None,
        period_order=None,
        subset=None,
        missing=None,
        totals="drop",
        fixed=None,
        start=None,
        penalty=None,
        pilot=None,
        starts=None,
        method="newton",
        se="observed",
        event=None,
        decimal=None,
        encoding=None,
        sheet=None,
        seed=0,
    ): ...
    def from_arrays(X, y, center): ...
    def load(path, *, model=None, link=None): ...
    def order_test(
        fit,
        *,
        bootstrap=0,
        alpha=0.05,
        taus=(0.1, 0.3, 0.5),
        starts=100,
        free_steps=2,
        penalty=None,
        pilots=None,
        intervals=None,
        executor=None,
        seed=0,
    ): ...
    def sample_posterior(
        fit,
        *,
        draws=1000,
        warmup=300,
        chains=4,
        target_accept=0.9,
        priors=None,
        null=None,
        predictive=None,
        prior_draws=0,
        seed=0,
    ): ...  # predictive was 25, which None still gives on large data. On small data it gives more
    def screen(source, fdr=0.05, null=None, *, higher_is=None): ...
    def select_order(
        formula, data, alpha=0.05, *, max_components=5, halve_alpha=False, bootstrap=None, executor=None, **options
    ): ...
    def sensitivity(formula, data, alternatives, *, fdr=0.05, higher_is=None, executor=None, **shared): ...
    def bootstrap(fit, statistic, replicates=200, *, mixture=None, effects=None, seed=0, executor=None): ...
    def power(fit, ratio=None, *, difference=None, replicates=200, fdr=0.05, seed=0, executor=None): ...
    def plots__power(result, ax=None): ...
    def Fit__simulate(self, seed=0, *, mixture=None, effects=None): ...
    def simulate(
        scenario="model1",
        *,
        weights=None,
        means=None,
        sds=None,
        centers=None,
        sizes=None,
        units=None,
        periods=None,
        beta=None,
        family="bernoulli",
        link=None,
        model=None,
        component_df=None,
        center_terms=None,
        cuts=(),
        known_se=None,
        parameters=None,
        columns=None,
        seed=0,
    ): ...
    def standardized_ratios(source): ...
    def profile(fit, names=None): ...
    def from_numpyro(fit, samples, *, null=None, seed=0): ...
    def sample(
        formula,
        data,
        components=1,
        *,
        center=None,
        draws=1000,
        warmup=300,
        chains=4,
        target_accept=0.9,
        null=None,
        predictive=None,
        **options,
    ): ...
    def trends(fit, fdr=0.05, *, higher_is=None): ...
    def plots__profile(profiles, ax=None, *, name=None): ...
    def plots__sensitivity_estimates(study, ax=None): ...
    def Fit__numpyro_model(self, marginal=False): ...
    def plots__caterpillar(result, ax=None): ...
    def plots__funnel(result, ax=None, *, overdispersed=False, levels=(0.95, 0.998)): ...
    def plots__lfdr(result, ax=None, fdr=None): ...
    def plots__mixture(result, ax=None): ...
    def plots__null_distribution(test, ax=None): ...
    def plots__sensitivity_grid(study, ax=None): ...
    def plots__shrinkage(result, ax=None): ...
    def plots__ranks(result, ax=None): ...
    def plots__survival(result, ax=None, *, centers=None): ...
    def plots__trajectory(result, center, ax=None): ...
    def outliers(fit, fdr=0.05, *, higher_is=None, level="center"): ...
    def changes(fit, fdr=0.05, *, higher_is=None): ...
    def ranks(source): ...
    def conventional_rules(
        fit, *, benchmark="overall", coverage=0.998, winsorize=0.1, srtr_thresholds=((1.2, 0.75), (2.5, 0.1))
    ): ...
    def Fit__predict(self, data, scale="response", *, time=None, **reading): ...
    def Fit__save(self, path): ...


SIGNATURES = {name.replace("__", "."): item for name, item in vars(Released).items() if inspect.isfunction(item)}
FLAGS = {
    "analyze": (
        "--seed --formula --out --event --decimal --encoding --sheet --family --link --model --component-df "
        "--penalty --components --max-components --alpha --halve-alpha --bootstrap --scheduler --fdr --null "
        "--margin-ratio --margin-difference --higher-is --draws --target-accept --no-posterior "
        "--center-terms --cuts --known-se --prior --period --period-order --subset --missing --totals --names --target"
        " --center --power --title --outcome"
    ),
    "sensitivity": (
        "--seed --formula --out --event --decimal --encoding --sheet --family --link --model --component-df --penalty "
        "--center-terms --cuts --known-se --prior --alternatives --components --alpha --bootstrap --scheduler --fdr "
        "--null --no-posterior --period --period-order --subset --missing --totals"
        " --center --margin-ratio --margin-difference --higher-is --draws"
    ),
    "demo": (
        "--seed --out --centers --components --max-components --alpha --halve-alpha --bootstrap --scheduler --fdr "
        "--null --margin-ratio --margin-difference --higher-is --draws --target-accept --no-posterior "
    ),
    "simulate": ("--seed --out --truth --centers --sizes "),
}
ATTRIBUTES = {
    "analysis": "centers conventional draws fit gaussian notes selection settings write units",
    "analysis.fit": (
        "aic bic centers coefficients components converged covariance event formula history loglik mixture "
        "n_parameters notes parameters predict save center_coefficients units path site_values"
    ),
    "analysis.selection": "components fit fits notes table tests",
    "analysis.draws": "divergences fit idata notes null parameters predictive_check summary priors predict",
    "test": (
        "bootstrap_failed bootstrap_p_value bootstrap_se bootstrap_statistics converged fit notes null_statistics "
        "p_value penalty statistic table"
    ),
    "study": "agreement centers coefficients fits notes tests write mixture",
    "sim": "centers coefficients data formula mixture notes units",
}
RATIOS = (
    "observed expected expected_sd predicted observed_ratio observed_ratio_lower observed_ratio_upper smoothed_ratio "
    "smoothed_ratio_lower smoothed_ratio_upper standardized_rate standardized_rate_lower standardized_rate_upper "
    "direct_rate direct_rate_lower direct_rate_upper"
)
CENTERS = (
    "center size gamma gamma_sd lower upper p_1 p_2 lfdr flagged direction lfdr_plugin effect effect_lower "
    f"effect_upper {RATIOS} p_below p_above margin_error margin_flagged margin_direction "
    "outlier_p_value outlier_q_value outlier_flagged outlier_direction rank rank_lower rank_upper reliability grade "
    "cases crude_rate"
)
COEFFICIENTS = "term estimate se z p_value lower upper"
POSTERIOR = "map mean sd lower upper r_hat ess_bulk ess_tail mcse"
COLUMNS = {  # with the names of the index
    "analysis.centers": CENTERS,
    "analysis.fit.centers": "center size gamma gamma_sd lower upper p_1 p_2",
    "analysis.fit.coefficients": COEFFICIENTS,
    "analysis.fit.covariance": "x1 x2 weight[1] weight[2] mean[1] mean[2] sd[1] sd[2]",
    "analysis.fit.mixture": "component weight mean sd weight_se mean_se sd_se",
    "analysis.fit.parameters": "parameter estimate se",
    "analysis.selection.table": (
        "components loglik aic bic statistic p_value bootstrap_p_value decided_by level rejected"
    ),
    "analysis.draws.parameters": POSTERIOR,
    "summary": f"quantity center {POSTERIOR}",
    "predictive_check": "feature observed lower upper p_value",
    "test.table": "component tau statistic loglik nu_mu nu_sigma lambda_mu lambda_sigma converged",
    "screen": "lfdr flagged direction",
    "exceedance": "p_below p_above margin_error flagged direction",
    "ratios": RATIOS,
    "outliers": "p_value q_value flagged direction",
    "changes": "center observed forecast lower upper p_value q_value flagged direction",
    "panel.units": "center period size effect effect_sd lower upper",
    "ranks": "rank lower upper p_lowest_tenth p_highest_tenth",
    "analysis.conventional": (
        "observed expected exact_p_value funnel_flagged overdispersed_z overdispersed_flagged srtr_ratio srtr_lower "
        "srtr_upper srtr_flagged"
    ),
    "study.agreement": (
        "center flagged_by of robust direction outlier_flagged_by outlier_robust outlier_direction outlier_of"
    ),
    "study.centers": "alternative center size gamma lfdr flagged direction outlier_q_value outlier_flagged",
    "study.coefficients": f"alternative {COEFFICIENTS}",
    "study.fits": (
        "alternative components loglik aic bic converged flagged notes error outlier_flagged model outlier_applies "
        "lfdr_applies"
    ),
    "study.tests": "alternative components statistic p_value bootstrap_p_value decided_by",
    "sim.centers": "center size gamma component",
    "sim.data": "y x1 x2 center",
    "sim.mixture": "component weight mean sd",
}
IDATA = {
    "posterior": "beta weights means sds gamma gamma_mean membership lfdr",
    "sample_stats": "diverging energy lp n_steps acceptance_rate step_size reached_max_treedepth",
    "log_likelihood": "y",
    "observed_data": "y",
    "posterior_predictive": "y",
}
SUMMARY = {
    "": (
        "conclusion formula event rows_used rows_dropped missing centers components loglik aic bic converged mixture "
        "parameters order_tests flagged margin_flagged posterior notes settings versions "
        "named outlier_flagged reference conventional_flags center_coefficients distinct_groups"
    ),
    "posterior": "divergences largest_r_hat smallest_ess route log_weight_sd target_accept thinning tree_depth_hits",
    "settings": (
        "family link model component_df priors starts seed penalty pilot method se components alpha max_components "
        "halve_alpha bootstrap fdr null margin_ratio margin_difference higher_is posterior draws target_accept"
    ),
    "versions": "lgmm-ppl python numpyro jax arviz numpy scipy pandas formulaic",
}


@pytest.fixture(scope="module")
def results(sim):
    analysis = lgmm.analyze(sim.formula, sim.data, margin_ratio=1.25, bootstrap=0)
    rows = lgmm.simulate("model0", centers=20, periods=3, parameters={"unit_sd": 0.3, "persistence": 0.8})
    panel = lgmm.fit(rows.formula, rows.data, 1, period="period")
    return {
        "panel": panel,
        "changes": lgmm.changes(panel),
        "sim": sim,
        "analysis": analysis,
        "test": analysis.selection.tests[0],
        "study": lgmm.sensitivity(sim.formula, sim.data, {"default": {}}, posterior=False, bootstrap=0),
        "screen": lgmm.screen(analysis.draws),
        "exceedance": lgmm.exceedance(analysis.fit, ratio=1.25),
        "ratios": lgmm.standardized_ratios(analysis.fit),
        "outliers": lgmm.outliers(analysis.fit),
        "ranks": lgmm.ranks(analysis.fit),
        "summary": analysis.draws.summary(),
        "predictive_check": analysis.draws.predictive_check(),
    }


def find(results, path):
    first, *rest = path.split(".")
    return functools.reduce(getattr, rest, results[first])


def absent(released, present):
    return set(released.split()) - set(present)


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_mean_the_same(name):
    old = inspect.signature(SIGNATURES[name]).parameters
    new = inspect.signature(functools.reduce(getattr, name.split("."), lgmm)).parameters
    for position, (argument, was) in enumerate(old.items()):
        if was.kind is not was.VAR_KEYWORD:
            assert new[argument].default == was.default, argument
        if was.kind is was.POSITIONAL_OR_KEYWORD:
            assert list(new)[position] == argument
        assert new[argument].kind == was.kind
    assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for n, p in new.items() if n not in old)


def test_released_exceptions():
    assert issubclass(lgmm.InputError, ValueError) and issubclass(lgmm.AnalysisWarning, UserWarning)


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert not absent(FLAGS[command], capsys.readouterr().out.split())


@pytest.mark.slow
def test_released_attributes_and_columns(results):
    for path, names in ATTRIBUTES.items():
        assert not absent(names, dir(find(results, path))), path
    for path, names in COLUMNS.items():
        assert not absent(names, find(results, path).reset_index()), path
    for group, names in IDATA.items():
        assert not absent(names, results["analysis"].draws.idata[group].data_vars), group


def test_released_files(results, tmp_path):
    results["analysis"].write(tmp_path)
    assert not absent(CENTERS, pd.read_csv(tmp_path / "centers.csv"))
    assert not absent(COEFFICIENTS, pd.read_csv(tmp_path / "coefficients.csv"))
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    for key, names in SUMMARY.items():
        assert not absent(names, summary[key] if key else summary), key
    assert isinstance(lgmm.load(tmp_path / "fit.json"), lgmm.Fit) and (tmp_path / "report.html").is_file()
