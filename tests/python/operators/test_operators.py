import io

import pytest
import torch
from torch.testing import assert_close

import torchqn
from operator_loop import solve

ops = torch.ops.torchqn


def samples(dtype=torch.float32, device="cpu"):
    """Valid arguments for each operator."""

    def new(*shape):
        return torch.randn(shape or 7, dtype=dtype, device=device)

    def pieces():
        return [new(2, 2).T, new(3).double()]

    return {
        "gather": [new(), pieces(), 2.0, new()],
        "scatter": [pieces(), new()],
        "advance": [new(), pieces(), new(), new(), 0.5],
        "dots": [[new(), new(), new()], [new(), new()]],
        "store_pair": [
            new(),
            new(),
            new(),
            new(),
            [new().bfloat16()],
            True,
            new().bfloat16(),
            new().bfloat16(),
        ],
        "combine": [new(), new(), [new(), new()], new(3)],
        "extend": [new(), new().bfloat16(), new(), [new().bfloat16()], new(4)],
        "dense_product": [new(7, 7), new()],
        "dense_update": [new(7, 7), 0.5, [new(), new()], new(2), new()],
    }


each_operator = pytest.mark.parametrize("name", samples())


def test_the_samples_cover_every_public_operator():
    registered = {
        name.partition("::")[2]
        for name in torch._C._dispatch_get_all_op_names()
        if name.startswith("torchqn::") and "::_" not in name
    }
    assert registered == set(samples())


@each_operator
def test_opcheck(name, device):
    torch.library.opcheck(getattr(ops, name), samples(device=device)[name])


def test_the_operators_compute_what_the_manual_says(device):
    def vector():
        return torch.randn(7, dtype=torch.float64, device=device)

    def summary(v, against):
        return torch.stack([v @ against, v @ v, v.abs().max()])

    x, g, d, out = vector(), vector(), vector(), vector()
    rows, pieces = [vector(), vector()], [x[:4].view(2, 2).clone(), x[4:].clone()]
    assert_close((ops.gather(out, pieces, -2, g), out), (summary(-2 * x, g), -2 * x))
    extent = torch.stack([(d / 2).abs().max(), (x + d / 2).abs().max()])
    assert_close(
        (ops.advance(out, pieces, x, d, 0.5), out, pieces[1]), (extent, x + d / 2, (x + d / 2)[4:])
    )
    ops.scatter(pieces, g)
    assert_close(pieces[0].flatten(), g[:4])
    assert_close(ops.dots(rows, [x, g, d]), torch.stack(rows) @ torch.stack([x, g, d]).T)
    s, y = d.clone(), out.clone()
    expected = torch.stack([*rows, x - d, g - out]) @ torch.stack([g, g - out]).T
    assert_close((ops.store_pair(s, y, x, g, rows), s, y), (expected, x - d, g - out))
    total = 2 * g + 3 * rows[0] - rows[1]
    assert_close(
        (ops.combine(out, g, rows, torch.tensor([2.0, 3, -1])), out), (summary(total, g), total)
    )
    result = ops.extend(out, s, g, rows, torch.tensor([2.0, 3, -1, 1, 0, 4]))
    assert_close((result, out, s), (summary(total, g), total, g + 4 * rows[1]))
    matrix = torch.outer(x, d)
    updated = 2 * matrix + 3 * rows[0].outer(rows[0]) - rows[1].outer(rows[1])
    assert_close(
        (ops.dense_update(matrix, 2, rows, torch.tensor([3.0, -1]), g), matrix),
        (updated @ g, updated),
    )
    assert_close(ops.dense_product(matrix, d), updated @ d)


def without_storage(tensor):
    freed = tensor.clone()
    freed.untyped_storage().resize_(0)
    return freed


def tensor_places(arguments):
    for index, argument in enumerate(arguments):
        if isinstance(argument, torch.Tensor):
            yield arguments, index
        elif isinstance(argument, list):
            yield argument, len(argument) - 1


@each_operator
@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t[1:],
        lambda t: t.long(),
        lambda t: t.to(torch.complex64),
        lambda t: t.to_sparse(),
        without_storage,
    ],
)
def test_each_wrong_argument_is_an_error(name, spoil, device):
    arguments = samples(device=device)[name]
    for holder, index in tensor_places(arguments):
        good = holder[index]
        holder[index] = spoil(good)
        with pytest.raises((TypeError, ValueError, RuntimeError), match=f"torchqn::{name}"):
            getattr(ops, name)(*arguments)
        holder[index] = good


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: ops.gather(m[:4], [m[3:7]]), r"out and tensors\[0\] overlap"),
        (lambda m: ops.gather(m[:4], [m[:8:2]]), r"out and tensors\[0\] overlap"),
        (lambda m: ops.scatter([m[:2], m[1:3]], m[8:12]), r"tensors\[0\] and tensors\[1\] overlap"),
        (lambda m: ops.scatter([m[:1].expand(4)], m[8:12]), "overlaps itself"),
        (lambda m: ops.scatter([m[2:6]], m[:4]), r"tensors\[0\] and flat overlap"),
        (lambda m: ops.advance(m[:4], [], m[:4], m[4:8], 1), "out and x overlap"),
        (lambda m: ops.store_pair(m[:4], m[:4], m[4:8], m[8:12], []), "y and s overlap"),
        (lambda m: ops.combine(m[:4], None, [m[2:6]], m[8:10]), r"out and rows\[0\] overlap"),
        (
            lambda m: ops.dense_update(m.view(4, 4), 1, [], m[:0], m[:4]),
            "matrix and vector overlap",
        ),
        (lambda m: ops.dots([m[::2]], [m[:8]]), r"rows\[0\] must be contiguous"),
        (lambda m: ops.dots([m.double()], [m]), r"rows\[0\] must be Float"),
        (lambda m: ops.dots([m], []), "vectors is empty"),
        (lambda m: ops.dots([m.to("meta")], [m]), r"rows\[0\] must be on cpu, got meta"),
    ],
)
def test_overlaps_strides_and_devices_are_named(call, message):
    memory = torch.arange(16.0)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call(memory)
    assert torch.equal(memory, torch.arange(16.0))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.slow
def test_a_loop_of_operators_runs_eagerly_compiled_and_scripted():
    curvatures = torch.linspace(0.01, 0.05, 9, dtype=torch.float64)
    x = torch.zeros(9, dtype=torch.float64, requires_grad=True)
    torchqn.LBFGS([x], max_iter=2, line_search_fn=None).step(lambda: curvatures @ (x - 1) ** 2 / 2)
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(solve), file)
    file.seek(0)
    for loop in (solve, torch.jit.load(file), torch.compile(solve, fullgraph=True)):
        assert_close(loop(curvatures, 2), x.detach())
