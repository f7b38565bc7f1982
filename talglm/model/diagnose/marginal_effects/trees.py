"""Reads and rewrites the syntax trees of a model's expressions."""

import ast
from collections.abc import Callable, Iterator

import pyarrow as pa

from talglm.data.column_types import value_type
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, is_none
from talglm.formula.expressions.parsing import literal, parse, quote, unparse
from talglm.formula.expressions.signatures import call_of


def operands_of(node: ast.expr) -> list[ast.expr]:
    """Return the sub-expressions that a node is computed from, without its options and any NA."""
    match node:
        case ast.Call():
            return [operand for operand in call_of(node).operands if not is_none(operand)]
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            return [node.left]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def nodes_of(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the node and all its sub-expressions."""
    yield node
    for operand in operands_of(node):
        yield from nodes_of(operand)


def columns_of(node: ast.expr) -> set[str]:
    """Return the names of the columns that the node reads."""
    return set(Expression(unparse(node)).columns)


def function_name(node: ast.expr) -> str:
    """Return the name of the function that the node calls, or "" if it is no call."""
    return call_of(node).name if isinstance(node, ast.Call) else ""


def tests_of(tree: ast.expr) -> list[ast.expr]:
    """Return the test of each `ifelse` in the tree."""
    return [operands_of(node)[0] for node in nodes_of(tree) if function_name(node) == "ifelse"]


def is_boolean(expression: Expression, empty: pa.RecordBatch) -> bool:
    """Return whether the expression's values are booleans. `empty` has the columns' types."""
    return bool(pa.types.is_boolean(value_type(evaluate(expression, empty).type)))


def is_function_of(node: ast.expr, texts: set[str]) -> bool:
    """Return whether the expressions with those texts decide the node's value."""
    if unparse(node) in texts or not columns_of(node):
        return True
    if isinstance(node, ast.Name):
        return False
    return all(is_function_of(part, texts) for part in operands_of(node))


def parts_of(tree: ast.expr) -> set[str]:
    """Return the texts of the tree and of all its sub-expressions."""
    return {unparse(node) for node in nodes_of(tree)}


def standardised(expression: Expression, empty: pa.RecordBatch) -> Expression:
    """Return the expression in one spelling, so that equal parts of different variables have equal texts.

    It has no I() and no synonyms, and each test of an `ifelse` is a boolean. `empty` has the columns' types.
    """
    tree = parse(expression.text)
    numeric_tests = [test for test in tests_of(tree) if not is_boolean(expression.part(test), empty)]

    def respelt(node: ast.expr) -> ast.expr:
        """Return the node without I(), under its function's own name, and as `node != 0` if it is a test."""
        plain = node
        if function_name(node) == "I":
            plain = operands_of(node)[0]
        elif isinstance(node, ast.Call):
            node.func = ast.Name(function_name(node))
        if node in numeric_tests:
            return ast.Compare(plain, [ast.NotEq()], [ast.Constant(0)])
        return plain

    return _rewritten(expression, tree, respelt)


def with_part_as_column(
    expression: Expression, part: Expression, column: str, *, in_tests: bool = True
) -> Expression:
    """Return the expression with the name of a column in place of every occurrence of the part.

    Without `in_tests`, the part stays where it is the test of an `ifelse`.
    """
    tree = parse(expression.text)
    spared = [] if in_tests else tests_of(tree)
    places = [node for node in nodes_of(tree) if unparse(node) == part.text and node not in spared]
    return _rewritten(expression, tree, lambda node: ast.Name(quote(column)) if node in places else node)


def with_column(batch: pa.RecordBatch, column: str, values: pa.Array) -> pa.RecordBatch:
    """Return the rows with those values in the column, which may be a new one."""
    if column in batch.schema.names:
        return batch.set_column(batch.schema.get_field_index(column), column, values)
    return batch.append_column(column, values)


def _rewritten(expression: Expression, tree: ast.expr, change: Callable[[ast.expr], ast.expr]) -> Expression:
    """Return the expression with `change` applied to each node of `tree`, from the leaves up.

    `tree` is a copy of the expression's own, since it is changed in place. What a call has learnt is found by
    its text, and so is entered again under its new text.
    """
    texts = {node: unparse(node) for node in nodes_of(tree) if literal(node) is None}

    class Rewriter(ast.NodeTransformer):
        """Changes a node's operands before the node, and leaves literals and options alone."""

        def visit(self, node: ast.AST) -> ast.AST:
            self.generic_visit(node)
            return change(node) if isinstance(node, ast.expr) and node in texts else node

    text = unparse(Rewriter().visit(tree))  # type: ignore[arg-type]
    learnt = {
        unparse(node): expression.learnt[old] for node, old in texts.items() if old in expression.learnt
    }
    return Expression(text, expression.as_typed, learnt)
