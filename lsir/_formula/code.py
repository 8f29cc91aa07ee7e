"""What the Python code of a factor refers to, read without running it."""

import ast

_MULTIPLYING = "power", "pow", "square", "multiply", "mul", "prod", "cumprod"


def names_in(code: str) -> tuple[list[str], list[str]]:
    """Return the variables and the functions that a piece of Python refers to."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        return [code], []
    calls = [
        node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    called = [call.func for call in calls]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    variables = [
        node.id
        for node in nodes
        if isinstance(node, ast.Name) and node not in called and node.id not in local
    ]
    functions = [ast.unparse(function) for function in called]
    for function, call in zip(functions, calls, strict=True):
        if function == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            variables.append(str(call.args[0].value))
    return list(dict.fromkeys(variables)), functions


def products_in(code: str) -> list[str]:
    """Return the parts of the code in which integers could overflow."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        return []
    return [
        ast.unparse(node)
        for node in nodes
        if (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Pow))
        or (isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _MULTIPLYING)
    ]
