"""What happens before any run: the placeholder, refusals, the snapshot and the exact model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_adaptcal as ac
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.options import check_sample_options
from tests.model import zoo
from tests.model.zoo import X, Z

pytestmark = pytest.mark.usefixtures("uncompiled")


def never(x, a, b):
    pytest.fail("The simulator was run.")


def unrun(a, b, **options):
    return ac.Simulator("y", never, {"a": a, "b": b}, **{"x": X, **options})


@pytest.mark.parametrize(
    "use",
    [
        lambda: pm.sample(draws=5, tune=5, nuts_sampler="pymc", **zoo.QUICK),
        lambda: pm.sample_prior_predictive(2),
        lambda: pm.modelcontext(None)["y"].eval(),
        lambda: pm.draw(pm.modelcontext(None)["z"]),
        lambda: pm.find_MAP(progressbar=False),
    ],
)
def test_evaluating_the_simulator_points_to_calibrate(use):
    with zoo.build(zoo.plain, unrun), pytest.raises(RuntimeError, match=r"ac\.calibrate"):
        use()


def test_an_optimised_graph_refuses_too():
    model = zoo.build(zoo.plain, unrun)
    with pytest.raises(RuntimeError, match=r"ac\.calibrate"):
        model.compile_logp(mode=Mode("py", "fast_run"))(model.initial_point())


@pytest.mark.parametrize("case", [zoo.plain, zoo.data_and_dims, zoo.indexed])
def test_the_model_can_be_drawn(case):
    source = pm.model_to_graphviz(zoo.build(case, unrun)).source
    assert all(edge in source for edge in ("a -> y", "b -> y", "y -> z"))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"name": 3}, TypeError, "name must be a string"),
        ({"fn": "solver"}, TypeError, "callable"),
        ({"fn": lambda x, a: 0}, TypeError, r"cannot be called as fn\(x, a=..., b=...\)"),
        ({"params": []}, ValueError, "empty"),
        ({"params": lambda a, b: a}, TypeError, "list of model variables"),
        ({"params": lambda a, b: [a, 2 * b]}, TypeError, "named model variables"),
        ({"params": lambda a, b: [a, a]}, ValueError, "twice"),
        ({"params": lambda a, b: {"a": a, "b": 2.0}}, ValueError, "'b' is a constant"),
        ({"x": lambda a, b: a * X}, ValueError, "must not depend on random"),
        ({"x": {"mesh": "fine"}}, ValueError, "shape or dims"),
        ({"x": ["u", "v"], "pointwise": True}, ValueError, "array of numbers"),
        ({"x": X + zoo.GAPS, "pointwise": True}, ValueError, "NaN"),
        ({"shape": (2, 6), "pointwise": True}, ValueError, "start with the 6 sites"),
        ({"shape": 0}, ValueError, "positive integers"),
        ({"dims": "nowhere"}, ValueError, "coords"),
        ({"dims": "site", "shape": 5}, ValueError, "lengths"),
        ({"bounds": {"c": (0, 1)}}, ValueError, "bounds names"),
        ({"bounds": {"a": (5, 4)}}, ValueError, "low < high"),
        ({"bounds": {"a": 5}}, ValueError, r"\(low, high\)"),
        ({"bounds": [(4, 5)]}, TypeError, "must map"),
        ({"transform": "sqrt"}, ValueError, "transform"),
        ({"version": 1.5}, TypeError, "version"),
        *(({"cost": cost}, ValueError, "positive and finite") for cost in (0, -1, np.nan, np.inf)),
        ({"cost": "1"}, TypeError, "cost must be a number"),
        ({"coarse": [never]}, TypeError, r"ac\.Coarse"),
        ({"coarse": ac.Coarse(never, cost=2)}, ValueError, "must cost less"),
        ({"coarse": ac.Coarse(lambda x: 0, cost=0.1)}, TypeError, "coarse fn.*cannot be called"),
        ({"jacobian": "yes"}, TypeError, "True or False"),
        ({"stochastic": "median"}, ValueError, "'mean'"),
        ({"stochastic": True}, TypeError, "seed="),
        ({"stochastic": True, "params": lambda a, b: {"seed": a}}, ValueError, "no parameter may have that name"),
        ({"fn": lambda x, a, b, seed: 0}, TypeError, "stochastic=True"),
        ({"each": {"d": X}, "pointwise": True}, ValueError, "each cannot be combined with pointwise"),
        ({"stochastic": "mean", "jacobian": True}, ValueError, "jacobian cannot be combined with stochastic"),
        ({"stochastic": True, "coarse": ac.Coarse(never, cost=0.1, jacobian=True)}, ValueError, "coarse level too"),
        ({"each": [X]}, TypeError, "each must map"),
        ({"each": {}}, ValueError, "number of members"),
        ({"each": {"d": X, "e": X[:2]}}, ValueError, "number of members"),
        ({"each": {"d": 2.0}}, ValueError, "first axis"),
        ({"each": lambda a, b: {"d": a}}, ValueError, "first axis"),
        ({"each": lambda a, b: {"d": [a, b]}}, TypeError, "Stack them"),
        ({"each": {"d": ["low", "high"]}}, ValueError, "array of numbers"),
        ({"each": {"d": [[1, 2], [3]]}}, ValueError, "array of numbers"),
        ({"each": {"d": X + zoo.GAPS}}, ValueError, "NaN"),
        ({"each": {"a": X}}, ValueError, "both params and each"),
        ({"each": {"d": X}, "params": {}}, ValueError, "nothing to calibrate"),
        ({"each": {"d": X[:2]}, "shape": 6}, ValueError, "start with the 2 members"),
        ({"each": {"d": X}}, TypeError, "d=..."),
        ({"outputs": ["u"]}, TypeError, r"ac\.Output"),
        ({"outputs": {}}, ValueError, "needs names"),
        ({"outputs": {"u": ac.Output(), "v": ac.Output(shape=-1)}}, ValueError, "Output 'v'.*positive"),
        ({"outputs": {"u": ac.Output(), "bounds": ac.Output()}}, ValueError, "cannot be named"),
        ({"name": "a"}, ValueError, "already exists"),
    ],
)
def test_wrong_arguments(changes, error, message):
    with pm.Model(coords={"site": range(6)}) as model:
        params = zoo.priors()
        changes = {k: v(*params) if callable(v) and k != "fn" else v for k, v in changes.items()}
        with pytest.raises(error, match=message):
            ac.Simulator(**{"name": "y", "fn": never, "params": params, "x": X, **changes})
    assert list(model.named_vars) == ["a", "b"]


def fit(y, z=Z, sd=0.1):
    return pm.Normal("z", y, sd, observed=z)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a, b: fit(a), "must have an ac.Simulator"),
        (lambda a, b: (unrun(a, b), fit(a)), "nothing to calibrate it against"),
        (lambda a, b: (fit(unrun(a, b)), ac.Simulator("w", never, [a, b], x=X)), "Simulator 'w', so there is nothing"),
        (lambda a, b: (unrun(a, b, outputs={"u": ac.Output()}), unrun(a, b)), "named 'y' already"),
        (lambda a, b: ac.Simulator("w", never, {"a": unrun(a, b)[0], "b": b}, x=X), "cannot be chained"),
        (lambda a, b: fit(unrun(pm.Poisson("n", 3), b)), "discrete variable 'n'.*continuous prior"),
        (lambda a, b: fit(unrun(pm.Flat("f"), b)), "improper.*pm.Uniform"),
        (lambda a, b: fit(unrun(pm.HalfFlat("f"), b, bounds={"a": (4, 6)})), "improper.*pm.Uniform"),
        (lambda a, b: fit(unrun(pm.CustomDist("c", logp=lambda v: -(v**2)), b)), "cannot be drawn.*Potential"),
        (lambda a, b: fit(unrun(a, b, bounds={"a": (7, 8)})), "within the bounds"),
        (lambda a, b: fit(unrun(a, b), Z * np.inf), "not finite"),
        (lambda a, b: fit(unrun(a, b), sd=0.0), "not finite"),
        (lambda a, b: pm.Uniform("z", (y := unrun(a, b)) - 0.3, y + 0.3, observed=Z), "flat"),
        (lambda a, b: pm.Potential("p", pt.switch(abs(unrun(a, b) - Z).max() < 0.3, 0, -np.inf)), "flat"),
    ],
)
def test_unusable_models_are_refused_before_any_run(make, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        make(*zoo.priors())
        ac.calibrate(10, progressbar=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drawz": 10}, "Did you mean 'draws'"),
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
        ({"target_accept": 90}, "between 0 and 1"),
        ({"nuts_sampler": "stan"}, "must be one of"),
        ({"init": "map"}, "second derivatives"),
        ({"var_names": ["c"]}, "var_names"),
        ({"return_inferencedata": False}, "surrogate_model"),
    ],
)
def test_wrong_sampler_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_sample_options(Snapshot(zoo.build(zoo.plain)), options)


def test_the_model_is_unchanged_and_its_data_are_copied():
    model = zoo.build(zoo.data_and_dims)

    def described():
        graph = model["z"].dprint(file="str")
        return graph, dict(model.named_vars), dict(model.rvs_to_initial_values), dict(model.rvs_to_transforms)

    before = described()
    cal = ac.Calibration(model, initial=12, random_seed=1)
    pm.set_data({"x": 2 * X, "data": Z + 1, "sd": np.ones(6), "top": 9.0}, model=model)
    surrogate, twin = cal.run(12, progressbar=False).surrogate_model(), zoo.build(zoo.data_and_dims, zoo.formula)
    assert described() == before
    point = twin.initial_point()
    assert surrogate.initial_point() == point
    ours, theirs = (zoo.evaluate(m, [m.logp()], point)[0] for m in (surrogate, twin))
    assert ours == pytest.approx(theirs, rel=0.02)
    np.testing.assert_allclose(Snapshot(model).signatures[0].x, 2 * X)


def test_members_known_inputs_are_read_by_label_and_follow_the_data():
    with pm.Model(coords={"subject": list("uvw"), "time": X}) as model:
        each = {"dose": pd.Series([3, 1, 2], list("wuv")), "mass": pm.Data("mass", [5.0, 6.0, 7.0])}
        each["b"] = pm.Normal("b", shape=(3, 2))
        ac.Simulator("y", None, [pm.Normal("a")], each=each, dims=("subject", "time"), bounds={"b": ([-1, -2], None)})
        pm.set_data({"mass": [8.0, 9.0, 10.0]})
    snapshot = Snapshot(model)
    (signature,) = snapshot.signatures
    assert signature.sites.tolist() == [[1, 8], [2, 9], [3, 10]]
    assert (signature.labels, signature.shape) == (["a", "b[0]", "b[1]"], (3, 6))
    assert signature.coords["subject"] == tuple("uvw")
    assert snapshot.limits["y"][0].tolist() == [-np.inf, -1, -2]
    assert snapshot.low.tolist() == [-np.inf, *[-1, -2] * 3]


def test_named_outputs_are_tensors_that_refuse_to_run():
    with pm.Model(coords={"site": range(6)}) as model:
        y = unrun(*zoo.priors(), outputs={"u": ac.Output(dims="site"), "v": ac.Output(shape=())})
    assert y == {"u": model["y_u"], "v": model["y_v"]}
    assert (y["u"].type.shape, y["v"].type.shape, model.named_vars_to_dims["y_u"]) == ((6,), (), ("site",))
    with pytest.raises(RuntimeError, match=r"ac\.calibrate"):
        y["v"].eval()


def test_a_parameter_of_a_deterministic_simulator_may_be_named_seed():
    with pm.Model():
        ac.Simulator("y", lambda seed: seed, [pm.Normal("seed")], shape=1)
        assert Snapshot().layout.labels == ["seed"]


def test_fn_gets_plain_values():
    seen = []
    with pm.Model():
        params = {"k": pt.exp(pm.Normal("log_k")), "w": pm.Normal("w", shape=(2, 2))}
        fit(ac.Simulator("y", lambda x, **given: seen.append((x, given)) or X, params, x=pd.DataFrame({"t": X})))
        ac.Calibration(initial=3).run(3, progressbar=False)
    x, given = seen[0]
    assert (type(x), x.shape, type(given["k"]), given["w"].shape) == (np.ndarray, (6, 1), float, (2, 2))


@pytest.mark.parametrize("case", [zoo.unknown_noise, zoo.pointwise, zoo.counts, zoo.data_and_dims])
def test_the_exact_model_is_the_formulas(case):
    exact, twin = ac.exact_model(zoo.build(case)), zoo.build(case, zoo.formula)
    point = {name: value + 0.3 for name, value in twin.initial_point().items()}
    assert exact.compile_logp()(point) == pytest.approx(twin.compile_logp()(point), rel=1e-10)


def test_the_exact_model_keeps_to_the_bounds():
    def guarded(x, a, b):
        assert a <= 10
        return zoo.decay(x, a, b)

    with pm.Model():
        a, b = zoo.priors()
        fit(ac.Simulator("y", guarded, {"a": 2 * a, "b": b}, x=X, bounds={"a": (None, 10)}))
        logp = ac.exact_model().compile_logp()
    assert logp({"a_interval__": 1.0, "b_interval__": 0.0}) == -np.inf
    assert np.isfinite(logp({"a_interval__": -1.0, "b_interval__": 0.0}))


def test_the_exact_model_drops_the_jacobian_and_refuses_a_stochastic_simulator():
    with pm.Model():
        fit(ac.Simulator("y", lambda x, a, b: (zoo.decay(x, a, b), None), zoo.priors(), x=X, jacobian=True))
        exact = ac.exact_model()
    twin = zoo.build(zoo.plain, zoo.formula)
    np.testing.assert_allclose(*(zoo.evaluate(m, [m.logp()], twin.initial_point()) for m in (exact, twin)))
    with pm.Model(), pytest.raises(ValueError, match="stochastic"):
        fit(ac.Simulator("y", lambda x, a, b, seed: x, zoo.priors(), x=X, stochastic=True))
        ac.exact_model()


def test_the_exact_model_needs_a_function():
    with pm.Model(), pytest.raises(ValueError, match="no fn"):
        fit(ac.Simulator("y", None, zoo.priors(), x=X))
        ac.exact_model()
