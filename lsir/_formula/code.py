"""What the Python code of a factor refers to, read without running it."""

import ast

_MULTIPLYING = "power", "pow", "square", "multiply", "mul", "prod", "cumprod"
_ELEMENTWISE = "I", "C", "Q", "np.log", "np.log1p", "np.log2", "np.log10", "np.exp", "np.sqrt"
_ARITHMETIC = (
    *(ast.Expression, ast.Name, ast.Constant, ast.Load),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop),
)
_ACROSS = ast.MatMult, ast.In, ast.NotIn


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


def with_calls_renamed(code: str, names: dict[str, str]) -> str:
    """Give some functions other names where they are called, and leave variables as they are."""
    if not names:
        return code
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.func.id = names.get(node.func.id, node.func.id)
    return ast.unparse(tree)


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


def is_elementwise(code: str) -> bool:
    """Whether the code only does arithmetic, comparisons and the like, row by row."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        return False
    calls = [node.func for node in nodes if isinstance(node, ast.Call)]
    if not all(ast.unparse(function) in _ELEMENTWISE for function in calls):
        return False
    others = [node for node in nodes if node not in calls and not isinstance(node, ast.Call)]
    return all(isinstance(node, _ARITHMETIC) and not isinstance(node, _ACROSS) for node in others)
