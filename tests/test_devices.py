"""Several devices and processes give the results of one, and the core is fit for accelerators."""

import ipaddress
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import on_devices
import oracles
import pytest
from jax import export

import jaxce
from jaxce.bayes import ImputationNUTS, observe
from jaxce.devices import flat_mesh

WORK = ["draws,study", pytest.param("chains", marks=pytest.mark.long)]


def check_processes(work, arguments, tmp_path):
    targets = [tmp_path / f"{number}.npz" for number in range(len(arguments))]
    commands = zip(targets, arguments, strict=True)
    runs = [
        subprocess.Popen([sys.executable, on_devices.__file__, t, work, *a]) for t, a in commands
    ]
    try:
        expected = on_devices.results(work, flat_mesh(None, 1))
        assert [run.wait(300) for run in runs] == [0] * len(runs)
    finally:
        for run in runs:
            run.kill()
    for target in targets:
        for name, values in expected.items():
            np.testing.assert_allclose(np.load(target)[name], values, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("work", WORK)
def test_two_devices_equal_one(work, tmp_path):
    check_processes(work, [["2"]], tmp_path)


@pytest.mark.parametrize("work", WORK)
@pytest.mark.long
def test_two_processes_equal_one(work, tmp_path):
    try:
        local = ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    except OSError:
        local = False
    if not local:
        pytest.skip("Gloo listens at this machine's name, which is not a loopback address.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    check_processes(work, [["1", port, "0"], ["1", port, "1"]], tmp_path)


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match=r"jax\.make_mesh"):
        jaxce.fill(np.array([1.0, np.nan, 2.0]), mesh=jax.devices())


GRID = jaxce.Grid((12, 10))
MATRIX = oracles.matern_matrix(GRID, 1.0, 2.0)
DATA = oracles.draw(MATRIX, GRID.shape, 0).astype(np.float32)


def simulation(key, data):
    cov = jaxce.Exponential(1.0, 2 + 0 * jnp.nanmean(data))
    return jaxce.simulate(key, cov, GRID, 2000, embedding=jaxce.Standard(2.0))


def conditioning(key, data):
    given = jaxce.condition(jaxce.Exponential(1.0, 2.0), GRID, data, neighbours=6)
    return jnp.stack([given.mean, given.sd(key), given.sample(key)])


def em(key, data):
    result = jaxce.em(key, jaxce.Exponential(1.0), GRID, data, mean=0.0, neighbours=6)
    return jnp.where(result.converged, result.params["range"], jnp.nan)


def gibbs(key, data):
    def model():
        scale = numpyro.sample("range", dist.LogNormal(0.7, 0.5))
        observe("scene", jaxce.Exponential(1.0, scale), GRID, data, neighbours=6)

    def sweep(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z["range"]

    kernel = ImputationNUTS(model)
    return jax.lax.scan(sweep, kernel.init(key, 100, None), length=500)[1][100:]


@pytest.mark.parametrize("function", [simulation, conditioning, em, gibbs])
def test_the_core_lowers_for_gpu_and_tpu_in_single_precision(function):
    with jax.enable_x64(False):
        exported = export.export(jax.jit(function), platforms=["cuda", "tpu"])(
            jax.random.key(0), DATA
        )
    text = exported.mlir_module()
    assert not [word for word in ("f64", "lapack", "callback") if word in text]


def single(function):
    with jax.enable_x64(False):
        result = np.asarray(jax.jit(function)(jax.random.key(0), DATA))
    assert result.dtype == np.float32
    return result


def range_likelihood():
    seen, ranges = np.isfinite(DATA).ravel(), np.geomspace(0.5, 8, 200)
    blocks = [oracles.matern_matrix(GRID, 1.0, each)[np.ix_(seen, seen)] for each in ranges]
    y = DATA.ravel()[seen]
    return ranges, -np.array(
        [np.linalg.slogdet(b)[1] + y @ np.linalg.solve(b, y) for b in blocks]
    ) / 2


def test_simulation_and_conditioning_in_single_precision():
    fields = single(simulation).reshape(2000, -1)
    assert np.abs(fields.T @ fields / 2000 - MATRIX).max() < 5 * np.sqrt(2 / 2000)
    mean, sd, _ = single(conditioning).reshape(3, -1)
    exact, covariance = oracles.kriging(MATRIX, DATA)[:2]
    np.testing.assert_allclose(mean, exact.ravel(), atol=2e-3)
    gaps = np.isnan(DATA).ravel()
    assert np.mean((sd[gaps] / np.sqrt(np.diag(covariance)[gaps]) - 1) ** 2) < 0.1**2


def test_em_and_gibbs_in_single_precision():
    ranges, values = range_likelihood()
    weights = np.exp(values - values.max() - (np.log(ranges) - 0.7) ** 2 / 0.5)
    mean = np.average(ranges, weights=weights)
    sd = np.average((ranges - mean) ** 2, weights=weights) ** 0.5
    assert abs(single(em) - ranges[values.argmax()]) < 4 * 0.2 * sd
    draws = single(gibbs)
    effective = numpyro.diagnostics.effective_sample_size(draws[None])
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(effective)
