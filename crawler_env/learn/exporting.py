"""A policy for a robot's own computer: as ONNX, or as one C file with no dependency."""

import json
import re
import textwrap
from typing import Any

import numpy as np

from crawler_env import files
from crawler_env.checks import Floats
from crawler_env.envs.sensors import MEANINGS
from crawler_env.errors import InputError, missing_extra
from crawler_env.learn.policy import CLIP, Policy, load_policy

SUFFIXES = (".c", ".onnx")
# Old enough for the runtimes on small boards
_OPSET = 13
_IR_VERSION = 8

_C_FILE = """\
/* A policy from crawler-env. It is C99, and needs no library.
 *
{notes}
 */

#define CRAWLER_OBSERVATIONS {inputs}
#define CRAWLER_ACTIONS {outputs}

void crawler_policy(const float *observation, float *action);

{arrays}
static float clipped(float x, float most) {{ return x > most ? most : x < -most ? -most : x; }}

/* tanh, from the series of exp(x / 16) - 1 and five squarings. */
static float squashed(float x) {{
    const float y = clipped(x < 0.0f ? -x : x, 9.0f) / 16.0f;
    float grown = 0.0f;
    for (int order = 9; order > 0; order--) grown = y / (float)order * (1.0f + grown);
    for (int turn = 0; turn < 5; turn++) grown *= 2.0f + grown;
    return (x < 0.0f ? -grown : grown) / (grown + 2.0f);
}}

static void layer(const float *in, int inputs, const float *weights, const float *bias, float *out,
                  int outputs, int is_last) {{
    for (int j = 0; j < outputs; j++) {{
        float sum = bias[j];
        for (int i = 0; i < inputs; i++) sum += weights[j * inputs + i] * in[i];
        out[j] = !is_last ? squashed(sum) : sum < {low}f ? {low}f : sum > {high}f ? {high}f : sum;
    }}
}}

void crawler_policy(const float *observation, float *action) {{
    float {signals};
    for (int i = 0; i < CRAWLER_OBSERVATIONS; i++)
        signal0[i] = clipped((observation[i] - mean[i]) / scale[i], {clip}f);
{calls}
}}
"""


def export(policy: Policy | files.PathLike, path: files.PathLike, **changes: Any) -> None:
    """Write a policy, with its scaling and a description of its inputs, as .c or .onnx.

    `changes` are as for `Policy.make_env`: a task of your own must be given again.
    """
    target = files.writable(path, SUFFIXES)
    policy = policy if isinstance(policy, Policy) else load_policy(policy)
    description = _described(policy, changes)
    if target.suffix.lower() == ".c":
        files.write_text(target, _as_c(policy, description))
        return
    content = _as_onnx(policy, description)
    with files.atomic(target) as scratch:
        scratch.write_bytes(content)


def _described(policy: Policy, changes: dict[str, Any]) -> dict[str, Any]:
    with policy.make_env(**{"engine": "batch", "contact": "smooth"} | changes) as env:
        runner = env.get_wrapper_attr("runner")
    model = runner.model
    parts = runner.observation_parts
    if runner.observation_size != len(policy.mean):
        if "wrappers" not in policy.about:
            raise InputError("the policy does not fit its environment; give the `task` of training")
        parts = {"wrapped": slice(0, len(policy.mean))}
    meanings = MEANINGS | {"wrapped": "what the wrappers of training gave"}
    inputs = [
        {"name": name, "first": part.start, "count": part.stop - part.start,
         "meaning": meanings[name.partition("[")[0]]}
        for name, part in parts.items()
    ]  # fmt: skip
    return {
        "environment": policy.env_id,
        "model": model.name,
        "wrappers": policy.about.get("wrappers", []),
        "planar": model.planar,
        "body_size": model.size,
        "tempo": runner.settings.time_unit(model),
        "action_duration": runner.action_duration,
        "max_strain": runner.settings.max_strain,
        "inputs": inputs,
        "outputs": "Each actuator's length, as a ratio to its nominal one."
        if runner.settings.ratios
        else "One entry in [-1, 1] for each actuator. Its strain is max_strain times that.",
    }


def _comment(description: dict[str, Any]) -> str:
    lines = [f"{key}: {value}" for key, value in description.items() if key != "inputs"]
    lines.append(
        "A planar body leaves out 'left', and spins about it alone. name[-1] is one action old."
    )
    for name, first, count, meaning in map(dict.values, description["inputs"]):
        lines.append(f"observation[{first}..{first + count - 1}], {name}: {meaning}")
    # A model's name is the user's text, and must not end the comment.
    plain = (re.sub(r"[^ -~]|\*|\\|\?", "_", line) for line in lines)
    return "\n".join(
        textwrap.fill(x, 100, initial_indent=" * ", subsequent_indent=" *     ") for x in plain
    )


def _c_array(name: str, values: Floats) -> str:
    numbers = ", ".join(f"{value:.8e}f" for value in values.astype(np.float32).ravel())
    lines = textwrap.fill(
        numbers, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return f"static const float {name}[{values.size}] = {{\n{lines}\n}};\n"


def _as_c(policy: Policy, description: dict[str, Any]) -> str:
    arrays = [_c_array("mean", policy.mean), _c_array("scale", policy.scale)]
    calls = []
    for index, (weights, bias) in enumerate(policy.layers):
        arrays += [_c_array(f"weights{index}", weights.T), _c_array(f"bias{index}", bias)]
        is_last = index == len(policy.layers) - 1
        out = "action" if is_last else f"signal{index + 1}"
        given = f"signal{index}, {len(weights)}, weights{index}, bias{index}"
        calls.append(f"    layer({given}, {out}, {len(bias)}, {int(is_last)});")
    return _C_FILE.format(
        notes=_comment(description),
        inputs=len(policy.mean),
        outputs=len(policy.layers[-1][1]),
        arrays="\n".join(arrays),
        signals=", ".join(f"signal{k}[{len(each[0])}]" for k, each in enumerate(policy.layers)),
        clip=CLIP,
        low=float(policy.action_bounds[0]),
        high=float(policy.action_bounds[1]),
        calls="\n".join(calls),
    )


def _as_onnx(policy: Policy, description: dict[str, Any]) -> bytes:
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError:
        raise missing_extra("An ONNX file", "onnx") from None
    steps: list[tuple[str, list[Any]]] = [("Sub", [policy.mean]), ("Div", [policy.scale])]
    steps.append(("Clip", [-CLIP, CLIP]))
    for weights, bias in policy.layers:
        steps += [("MatMul", [weights]), ("Add", [bias]), ("Tanh", [])]
    steps[-1] = "Clip", [*policy.action_bounds]
    signals = ["observation", *(f"signal{k}" for k in range(1, len(steps))), "action"]
    nodes = []
    constants = []
    for index, (operation, values) in enumerate(steps):
        own = [
            numpy_helper.from_array(np.asarray(x, np.float32), f"constant{index}_{k}")
            for k, x in enumerate(values)
        ]
        nodes.append(
            helper.make_node(
                operation, [signals[index], *(x.name for x in own)], [signals[index + 1]]
            )
        )
        constants += own
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])]
        for name, size in (("observation", len(policy.mean)), ("action", len(policy.layers[-1][1])))
    ]
    graph = helper.make_graph(nodes, "crawler_policy", ends[0], ends[1], constants)
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(
        graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="crawler-env"
    )
    helper.set_model_props(model, {"crawler-env": json.dumps(description)})
    return bytes(model.SerializeToString())
