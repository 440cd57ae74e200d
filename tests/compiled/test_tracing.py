"""The tracer, its derivatives and its vector code, against NumPy."""

import ctypes

import numpy as np
import pytest
from hypothesis import given, strategies as st

import crawler_env as ce
from crawler_env.compiled import tracing
from crawler_env.compiled.codegen import Module, Stage
from crawler_env.compiled.derivatives import adjoints, as_one_operation, tangents
from crawler_env.compiled.layout import Field, Layout, fields_in
from crawler_env.compiled.programs import Source
from crawler_env.compiled.vectors import UP, Vector
from crawler_env.engines.sources import step_source
from crawler_env.engines.table import Table, aligned_zeros, shared_table
from crawler_env.physics.recipe import recipe_of
from crawler_env.physics.step import HELD

X, Y, W = (Field("in", name, "node") for name in "xyw")
SCALE = Field("in", "scale")
ENDS = Field("graph", "ends", "edge", 2, is_index=True)
EDGES = np.array([[0, 1], [1, 2], [2, 0], [3, 1], [3, 3]])
x, y, w, scale = (field.read() for field in (X, Y, W, SCALE))
tail, head = ENDS.read()


def compiled(results, width=8, dtype="float64", **inputs):
    """Each input is (count, nodes). Returns the results for each node."""
    outs = [Field("out", str(place), "node") for place in range(len(results))]
    writes = {field.read(): value for field, value in zip(outs, results, strict=True)}
    fields = [X, Y, W, SCALE, ENDS, *outs, *fields_in(results)]
    layouts = [Layout("graph", fields, ("node",)), Layout("in", fields), Layout("out", fields)]
    count, nodes = inputs["x"].shape
    graph = shared_table(layouts[0], {"ends": EDGES}, node=nodes)
    tables = [graph, *(Table(each, graph.counts, count, width, dtype) for each in layouts[1:])]
    tables[1].fill(inputs)
    bits = 8 * np.dtype(dtype).itemsize
    (program,) = Source(Stage(writes, layouts)).programs(width, bits, graph.counts)
    work = aligned_zeros(1, program.work_rows, width, dtype)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(int(program.address))
    for block in range(len(tables[1].array)):
        blocks = (graph.array, tables[1].array[block], tables[2].array[block], work)
        function(*(each.ctypes.data for each in blocks))
    return [tables[2].get(field.name) for field in outs]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("function", "low", "high"),
    [(np.exp, -80, 80), (np.log, 1e-30, 5), (np.log, 1, 1e30), (np.tanh, -25, 25),
     (np.tanh, -1e-9, 1e-9), (np.sqrt, 0, 9), (lambda a: a**-3, -4, -1), (lambda a: a**1.5, 0, 9)],
)  # fmt: skip
def test_elementary_functions_are_good_to_a_few_roundings(function, low, high, dtype):
    values = np.random.default_rng(0).uniform(low, high, (16, 400)).astype(dtype).astype(float)
    (found,) = compiled([function(x)], dtype=dtype, x=values)
    np.testing.assert_allclose(found, function(values), rtol=4 * np.finfo(dtype).eps)


def test_angles_and_powers_lose_only_what_their_arguments_rounding_costs():
    a, b = np.random.default_rng(0).uniform(-20, 20, (2, 8, 400))
    sine, cosine, power = compiled([np.sin(x), np.cos(x), abs(x) ** y], x=a, y=b)
    np.testing.assert_allclose([sine, cosine], [np.sin(a), np.cos(a)], atol=20 * 2.3e-16, rtol=0)
    np.testing.assert_allclose(power, np.abs(a) ** b, rtol=200 * 2.3e-16)  # |b log a| < 200


def test_the_edges_of_the_functions_domains_are_numpys():
    a = np.array([[0.0, 0.0, -2.0, -2.0, -2.0, 800.0, -800.0, np.nan]])
    b = np.array([[0.0, 2.5, 3.0, 2.0, 0.5, 1.0, 1.0, 1.0]])
    found = compiled([x**y, np.exp(x), np.log(x), np.tanh(x)], x=a, y=b)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [a**b, np.exp(a), np.log(a), np.tanh(a)], rtol=1e-14)


def network(x, y, scale, at, onto, total, only_where):
    """It crosses between domains in every way."""
    flow = np.tanh(at(x * y, 1) - scale * at(x, 0))
    heat = onto(flow, -flow * flow) + y
    extra = only_where(heat > 0.2, lambda a, b: np.sqrt(a) * np.exp(b), heat, x)
    return onto(at(extra + heat, 0), 0.0) * total(heat * heat) + np.maximum(x, scale)


def traced_network():
    def onto(on_tails, on_heads):
        return tracing.scatter("node", (tail, on_tails), (head, on_heads))

    def at(value, end):
        return tracing.at(value, (tail, head)[end])

    return network(x, y, scale, at, onto, lambda a: tracing.total(a, "node"), tracing.only_where)


def numpy_network(x, y, scale):
    def onto(*parts):
        sums = np.zeros_like(x)
        for ends, part in zip(EDGES.T, parts, strict=True):
            np.add.at(sums, (slice(None), ends), part)
        return sums

    def only_where(condition, function, *arguments):
        with np.errstate(invalid="ignore"):
            return np.where(condition, function(*arguments), 0.0)

    def total(value):
        return value.sum(axis=1, keepdims=True)

    return network(x, y, scale, lambda a, end: a[:, EDGES[:, end]], onto, total, only_where)


@given(seed=st.integers(0, 9999))
def test_a_value_and_both_its_derivatives_come_from_one_trace(seed):
    random = np.random.default_rng(seed)
    (a, b, way), factor = random.normal(size=(3, 11, 4)), random.normal(size=(11, 1))
    result = traced_network()
    derivatives = [*tangents([result], {x: w}), *adjoints([(result, w)], [x, scale])]
    value, tangent, by_x, by_scale = compiled([result, *derivatives], x=a, y=b, w=way, scale=factor)
    np.testing.assert_allclose(value, numpy_network(a, b, factor), rtol=1e-12, atol=1e-13)

    def slope(along_x, along_scale, nudge=1e-6):
        up, down = (
            numpy_network(a + s * along_x, b, factor + s * along_scale) for s in (nudge, -nudge)
        )
        return (up - down) / (2 * nudge)

    close = {
        "rtol": 1e-6,
        "atol": 1e-6,
    }  # The differences round at 1e-16 / nudge, times the values.
    np.testing.assert_allclose(tangent, slope(way, 0), **close)
    np.testing.assert_allclose((by_x * b).sum(1), (way * slope(b, 0)).sum(1), **close)
    np.testing.assert_allclose(by_scale[:, 0], (way * slope(0, 1)).sum(1), **close)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_number_depends_on_its_lane_or_on_the_width_of_its_block(dtype):
    a, b = np.random.default_rng(0).normal(size=(2, 37, 4))
    found = [
        compiled([traced_network()], width, dtype, x=a, y=b, scale=0.5) for width in (1, 8, 32)
    ]
    shuffled = compiled([traced_network()], 8, dtype, x=a[::-1], y=b[::-1], scale=0.5)[0][::-1]
    assert all(np.array_equal(each[0], shuffled) for each in found)


def test_a_branch_that_was_not_taken_cannot_spoil_a_derivative():
    root = as_one_operation(lambda a, b: np.where(a > 0, b * np.log(a), 0.0), x, y)
    values = np.array([[-1.0, 0.0, 2.0]])
    by_x, by_y = compiled(adjoints([(root, 1.0)], [x, y]), x=values, y=3 + 0 * values)
    np.testing.assert_allclose([by_x[0], by_y[0]], [[0, 0, 1.5], [0, 0, np.log(2)]])


def test_zeros_and_ones_drop_out_and_equal_expressions_are_one():
    along, across = Vector(x, y, w).split(UP)
    assert across is w
    assert (along.x is x, along.y is y, along.z) == (True, True, 0.0)
    assert np.sqrt(x * y + 2) is np.sqrt(x * y + 2)


def test_a_step_is_vector_code_with_the_terms_of_its_model_alone(triangle, tetrahedron):
    def code(model):
        return Module(step_source(recipe_of(model), HELD, False).stages, 8, 64).text

    plain = code(tetrahedron)
    assert plain.count("call <8 x double> @llvm.sqrt.v8f64") == 1  # A link's length
    assert "fmul double" not in plain
    assert len(code(triangle)) < 0.85 * len(plain)  # It has no y.
    assert len(code(tetrahedron.replace(fluid=ce.Fluid(1, 2)))) > 1.2 * len(plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tetrahedron", "firm-triangle", "swimmer"])
def test_the_unrolled_code_of_a_large_batch_gives_the_same_bits(name):
    def motion(count):
        engine = ce.BatchEngine(name, count)
        engine.step(1.1 * engine.model.rest_length, 50)
        run = ce.gradients.gait_rollout(name, 2, 20, count=count)
        return engine.velocities[0], run.backward(1.0, 1.0)["links.stiffness"][0]

    assert ce.BatchEngine(name, 256).core.blocks.known_graph
    for lone, few, many in zip(motion(1), motion(9), motion(256), strict=True):
        assert np.array_equal(lone, few)
        assert np.array_equal(lone, many)
