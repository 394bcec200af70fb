"""R's logic inside formula terms, rewritten so that NumPy computes what an R user means.

Python's `&` binds tighter than `>`, and NumPy adds booleans as `or`. Both would give a wrong column in silence.
"""

import ast


def with_r_logic(expression: str) -> str:
    """`expression` has `and`, `or`, `not` and `in` for R's operators: their precedence is the same."""
    try:
        tree = ast.parse(expression.strip(), mode="eval")
    except (SyntaxError, ValueError):
        return expression  # refused later, with the other syntax errors
    if not any(isinstance(node, ast.Compare | ast.BoolOp | ast.Not) for node in ast.walk(tree)):
        return expression
    return ast.unparse(_Elementwise().visit(tree))


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        first, *others = (self._truth(value) for value in node.values)
        for other in others:
            first = ast.BinOp(first, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), other)
        return first

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])
        return ast.UnaryOp(node.op, self._number(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._number(node.left), node.op, self._number(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ops[0], ast.In) and len(node.ops) == 1:
            return ast.Call(ast.Name("isin"), [node.left, node.comparators[0]], [])
        return node

    def _truth(self, node: ast.expr) -> ast.expr:
        return (
            self.visit(node) if _is_logical(node) else ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])
        )

    def _number(self, node: ast.expr) -> ast.expr:
        return ast.BinOp(ast.Constant(1), ast.Mult(), self.visit(node)) if _is_logical(node) else self.visit(node)


def _is_logical(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "I" and any(map(_is_logical, node.args))
    return isinstance(node, ast.Compare | ast.BoolOp) or (
        isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    )
