"""Edits to an exported ONNX graph, which keep its front-end exact when the rest of the model is quantised."""

import ast
from typing import Any

from onnxscript import ir, optimizer

FRONT_END = "front_end/"  # begins the name of each node that one of melfront's layers made
_CLASSES = "pkg.torch.onnx.class_hierarchy"  # the exporter's note of the modules round a node, and then its operator
# Dynamic quantisation rounds these inputs to 8 bits if they are constants.
_WEIGHT_INPUTS = {"MatMul": 1, "Gemm": 1, "Gather": 0}


def _front_end_nodes(graph: Any, own_classes: set[str]) -> set[Any]:
    """A node belongs to the innermost module round it. One with no module, such as a folded constant, belongs to the
    front-end if only the front-end uses it."""
    own: set[Any] = set()
    for node in reversed(graph):
        if modules := ast.literal_eval(node.metadata_props.get(_CLASSES, "[]"))[:-1]:
            is_own = modules[-1] in own_classes
        else:
            users = [user for output in node.outputs for user in output.consumers()]
            is_own = bool(users) and own.issuperset(users)
        if is_own:
            own.add(node)
    return own


def _is_constant(value: Any) -> bool:
    """Whether an optimiser can work it out before a run."""
    seen, pending = set(), [value]
    while pending:
        if (value := pending.pop()) is None or value in seen:
            continue
        if value.is_graph_input():
            return False
        seen.add(value)
        pending += value.producer().inputs if value.producer() else []
    return True


def _one_at_run_time(graph: Any) -> list[Any]:
    """Nodes whose last output is 1.0, though no optimiser knows it: the waveform's size is at least 0."""
    zero = ir.node("Constant", [], {"value": ir.tensor(0, ir.DataType.INT64)})
    size = ir.node("Size", [graph.inputs[0]])
    is_true = ir.node("GreaterOrEqual", [size.outputs[0], zero.outputs[0]])
    return [zero, size, is_true, ir.node("Cast", is_true.outputs, {"to": ir.DataType.FLOAT})]


def _hide_weights(graph: Any, own: set[Any]) -> list[Any]:
    """Multiply each of the front-end's matrices by a 1 that is known only at run time. Constant nodes would not do, as
    onnxruntime's optimiser, which usually runs before the quantiser, makes weights of them. Returns the new nodes."""
    one, products = _one_at_run_time(graph), []
    for node in [node for node in graph if node in own and node.op_type in _WEIGHT_INPUTS]:
        weight = node.inputs[index := _WEIGHT_INPUTS[node.op_type]]
        if ir.DataType.FLOAT in (weight.dtype, node.outputs[0].dtype) and _is_constant(weight):
            products.append(ir.node("Mul", [weight, one[-1].outputs[0]]))
            graph.insert_before(node, products[-1])
            node.replace_input_with(index, products[-1].outputs[0])
    if not products:
        one[1].replace_input_with(0, None)
        return []
    graph.insert_before(graph[0], one)
    return [*one, *products]


def _forget_sources(graph: Any) -> None:
    """The exporter notes the stack trace of each node, with the paths of this machine."""
    for node in graph.all_nodes():
        node.metadata_props.clear()
        node.doc_string = None
    graph.metadata_props.clear()


def finish(model: Any, own_classes: set[str]) -> None:
    """Fold constants, and then set apart the nodes of these module classes, which are given by their full names."""
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)
    # onnxruntime's shape inference, which prepares a model for quantisation, fails on some forms of Constant node.
    ir.passes.common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    own = _front_end_nodes(model.graph, own_classes)
    own.update(_hide_weights(model.graph, own))
    for node in own:
        node.name = FRONT_END + node.name
    _forget_sources(model.graph)
