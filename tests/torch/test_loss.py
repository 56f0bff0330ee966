import copy
import pickle
from itertools import permutations

import numpy as np
import pytest

from skpercept import distance, distances, make_metric, match_sources, save_metric
from skpercept.audio import load
from tests.sounds import melody, noisy

torch = pytest.importorskip("torch", reason="needs PyTorch, which is in the 'torch' extra")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from skpercept.torch import AuditoryLoss  # noqa: E402

RATE = 16000
CLEAN = torch.tensor(np.stack([melody(0.5, RATE, seed=seed) for seed in range(4)]))
NOISY = torch.tensor(np.stack([noisy(x.numpy(), 10 * i) for i, x in enumerate(CLEAN)]))
METRICS = ["auditory-v1", "auditory-v2", "auditory-v3"]
OLDER_ARE_SLOW = [
    *(pytest.param(name, marks=pytest.mark.slow) for name in METRICS[:-1]),
    METRICS[-1],
]


@pytest.fixture(scope="module")
def refit(tmp_path_factory):
    """A model file from synthetic listeners who mind clipping more than noise."""
    pairs = [
        ((x, RATE), (y, RATE))
        for x in CLEAN.numpy()
        for y in (noisy(x, 15), noisy(x, 30), x.clip(-0.05, 0.05), x.clip(-0.2, 0.2))
    ]
    path = tmp_path_factory.mktemp("refit") / "mine.json"
    save_metric(make_metric("auditory").fit(pairs, [20, 5, 90, 60] * 4), path)
    return path


def loss_and_gradient(loss, estimate, reference, *lengths):
    estimate = estimate.clone().requires_grad_()
    value = loss(estimate, reference, *lengths)
    value.sum().backward()
    return value.detach(), estimate.grad


@pytest.mark.parametrize("metric", OLDER_ARE_SLOW)
@pytest.mark.parametrize("rate", [8000, 16000, 22050, 24000, 44100, 48000, 96000])
@pytest.mark.parametrize("kind", ["speech", "music"])
def test_it_equals_the_distance(shared, metric, rate, kind):
    file = "music/steely.flac" if kind == "music" else "rated/voip/audio/01_echo_mk/reference.flac"
    clean = load(shared / file, sample_rate=rate)[0][:, rate : 3 * rate + 77]
    for test in noisy(clean, 45), 0.1 - 0.3 * clean.clip(-0.05, 0.05):
        expected = distance(clean, test, sample_rate=rate, metric=metric, align=False)
        found = AuditoryLoss(rate, metric=metric)(
            torch.tensor(test)[None], torch.tensor(clean)[None]
        )
        assert found.item() == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize("match_level", [True, False])
def test_it_takes_a_refit_and_can_let_level_count(refit, match_level):
    for metric in *METRICS, refit:
        options = {"sample_rate": RATE, "metric": metric, "match_level": match_level}
        expected = distances(CLEAN, 0.2 * NOISY, align=False, **options)
        found = AuditoryLoss(reduction="none", **options)(0.2 * NOISY, CLEAN)
        np.testing.assert_allclose(found, expected, rtol=0.002)
        assert (AuditoryLoss(**options)(-0.1 * CLEAN, CLEAN) < 0.01) == match_level


@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("metric", [*METRICS, "refit"])
def test_the_gradient_matches_finite_differences(metric, n_channels, refit):
    generator = torch.Generator().manual_seed(0)
    reference, noise = torch.randn(2, 2, n_channels, 500, dtype=torch.float64, generator=generator)
    loss = AuditoryLoss(8000, metric=refit if metric == "refit" else metric, reduction="none")
    inputs = (reference + 0.3 * noise).requires_grad_(), reference.requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True)


def test_an_item_does_not_depend_on_its_batch_or_its_padding():
    loss, lengths = AuditoryLoss(RATE, reduction="none"), [8000, 3001, 8000, 40]
    padded = NOISY.clone()
    for item, length in enumerate(lengths):
        padded[item, length:] = torch.nan
    values, gradient = loss_and_gradient(loss, padded, CLEAN, torch.tensor(lengths))
    for item, length in enumerate(lengths):
        value, alone = loss_and_gradient(loss, NOISY[item, :length], CLEAN[item, :length])
        assert value.shape == () and value.item() == pytest.approx(values[item].item(), rel=1e-4)
        assert (gradient[item, :length] - alone).norm() < 0.01 * alone.norm()
        assert not gradient[item, length:].any()
    assert AuditoryLoss(RATE)(padded, CLEAN, lengths) == values.mean()
    assert AuditoryLoss(RATE, reduction="sum")(padded, CLEAN, lengths) == values.sum()


@pytest.mark.parametrize("match_level", [True, False])
@pytest.mark.parametrize("metric", [*OLDER_ARE_SLOW, "refit"])
def test_gradients_are_finite(metric, match_level, refit):
    loss = AuditoryLoss(
        RATE, metric=refit if metric == "refit" else metric, match_level=match_level
    )
    a, b = CLEAN[:2][None], NOISY[:2][None]
    paused = torch.cat([0 * b, b, 0 * b], -1)
    cases = [
        (0 * a, a),
        (a, 0 * a),
        (0 * a, 0 * a),
        (a, a),
        (a * 0 + 0.5, a),
        (paused, paused.flip(-1)),
    ]
    cases += [
        (b * scale, a * other) for scale in (1e-8, 1e-19, 1e-25, 1e-42, 1e6) for other in (1, scale)
    ]
    cases += [(b[..., 99 : 99 + n], a[..., 99 : 99 + n]) for n in (1, 3, 50, 400)]
    cases += [(a * (1 + 1e-7 * b), a), (torch.eye(1, 8000)[None], a[:, :1])]
    for index, (estimate, reference) in enumerate(cases):
        for channels in slice(1), slice(2):
            value, gradient = loss_and_gradient(loss, estimate[:, channels], reference[:, channels])
            assert value.isfinite() and gradient.isfinite().all(), index
    assert loss(a, a) == 0


def test_it_takes_many_channels():
    for test in NOISY, CLEAN[[0, 1, 3, 2]], CLEAN * torch.tensor([[1], [1], [-1], [0]]):
        expected = distance((CLEAN, RATE), (test, RATE), align=False)
        found = AuditoryLoss(RATE)(test[None], CLEAN[None])
        assert found.item() == pytest.approx(expected, rel=0.002)


def test_a_faint_residue_costs_little_against_silence_and_has_a_bounded_gradient():
    loss, gains = AuditoryLoss(RATE, reduction="none"), torch.logspace(-9, 0, 10)[:, None]
    values, gradient = loss_and_gradient(loss, gains * CLEAN[0], torch.zeros(10, 8000))
    assert (values.diff() > -1e-3).all() and values[4] < 0.1 and values[-1] > 20
    ordinary = loss_and_gradient(loss, NOISY[1], CLEAN[1])[1].norm()
    assert gradient[5].any() and gradient.norm(dim=1).max() < 30 * ordinary


@pytest.mark.parametrize("sources", ["fixed", "any-order"])
def test_a_mixture_of_silent_sources_has_a_bounded_gradient(sources):
    loss = AuditoryLoss(RATE, sources=sources, reduction="none")
    residues = torch.logspace(-5, -2, 7)[:, None, None] * CLEAN[:2]
    gradient = loss_and_gradient(loss, residues, 0 * residues)[1].flatten(1)
    ordinary = loss_and_gradient(loss, NOISY[None, 1:3], CLEAN[None, 1:3])[1].norm()
    assert 0 < gradient.norm(dim=1).max() < 30 * ordinary


def test_without_level_matching_sources_cost_the_mean_of_their_distances():
    expected = distances(CLEAN, NOISY, sample_rate=RATE, align=False, match_level=False)
    loss = AuditoryLoss(RATE, sources="fixed", match_level=False, reduction="none")
    found = loss(NOISY.reshape(2, 2, -1), CLEAN.reshape(2, 2, -1))
    np.testing.assert_allclose(found, np.reshape(expected, (2, 2)).mean(axis=1), rtol=0.002)


@pytest.mark.parametrize("metric", METRICS)
def test_sources_share_one_gain(metric):
    loss, sources = AuditoryLoss(RATE, metric=metric, sources="fixed"), CLEAN[None, :2]
    assert loss(0.1 * sources, sources) < 0.01
    assert loss(sources * torch.tensor([[1], [0.3]]), sources) > 1
    # The second source is silent, and the first one leaks into it.
    leaks = [CLEAN[0] * torch.tensor([[[1], [gain]]]) for gain in (0, 1e-4, 1e-2, 0.1, 1)]
    values, gradients = zip(*(loss_and_gradient(loss, x, leaks[0]) for x in leaks), strict=True)
    assert values[0] == 0 and (torch.stack(values).diff() > 0).all()
    assert torch.stack(gradients).isfinite().all()
    for estimate in 0 * sources, 1e-19 * sources, 1e6 * sources:
        assert loss_and_gradient(loss, estimate, 0 * sources)[1].isfinite().all()


@pytest.mark.parametrize("metric", ["auditory", "refit"])
def test_any_order_is_the_best_fixed_order_of_each_item(metric, refit):
    options = {"metric": refit if metric == "refit" else metric, "reduction": "none"}
    fixed, free = (AuditoryLoss(RATE, sources=each, **options) for each in ("fixed", "any-order"))
    reference = torch.stack([CLEAN[:3], CLEAN[1:]])[:, :, None].repeat(1, 1, 2, 1)
    estimate = torch.stack([NOISY[[1, 2, 0]], NOISY[[1, 3, 2]]])[:, :, None].repeat(1, 1, 2, 1)
    estimate[:, :, 1] += 0.3 * estimate[:, :, 0].flip(1)
    lengths = [4000, 3000]
    values, gradient = loss_and_gradient(free, estimate, reference, lengths)
    by_order = [
        loss_and_gradient(
            lambda x, *rest, order=order: fixed(x[:, order], *rest), estimate, reference, lengths
        )
        for order in permutations(range(3))
    ]
    for item in range(2):
        best, its_gradient = min(by_order, key=lambda each: each[0][item])
        assert values[item].item() == pytest.approx(best[item].item(), rel=1e-4)
        assert (gradient - its_gradient)[item].norm() < 0.01 * gradient[item].norm()


@pytest.mark.parametrize("match_level", [True, False])
@pytest.mark.parametrize("metric", [*METRICS, "refit"])
def test_any_order_agrees_with_match_sources(metric, match_level, refit):
    options = {"metric": refit if metric == "refit" else metric, "match_level": match_level}
    references = CLEAN[:3] * torch.tensor([[1], [0.2], [0]])
    estimates = 0.3 * (references + 0.05 * NOISY[1:])[[2, 0, 1]]
    _, expected = match_sources(references, estimates, sample_rate=RATE, align=False, **options)
    found = AuditoryLoss(RATE, sources="any-order", **options)(estimates[None], references[None])
    assert found.item() == pytest.approx(expected.mean(), rel=0.002)


def test_many_sources_find_their_order():
    sources = torch.tensor(np.stack([melody(0.3, RATE, seed=seed) for seed in range(8)]))[None]
    loss = AuditoryLoss(RATE, sources="any-order")
    assert loss(sources.roll(3, 1), sources) < 0.01
    assert loss(sources * torch.nan, sources).isnan()


class Uploads(TorchDispatchMode):
    """Counts the tensors that are made from data on the host."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += operation is torch.ops.aten.lift_fresh.default
        return operation(*arguments, **(options or {}))


class RoundedProducts(TorchDispatchMode):
    """Rounds as the matmul precision "medium" does on a processor that has bfloat16."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.overloadpacket.__name__
        if name in ("mm", "bmm", "mv", "dot", "addmm", "convolution", "convolution_backward"):
            arguments = [
                x.bfloat16().float() if getattr(x, "dtype", None) == torch.float32 else x
                for x in arguments
            ]
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("metric", [*METRICS, "refit"])
def test_rounded_matrix_products_change_neither_loss_nor_gradient(metric, refit):
    loss = AuditoryLoss(RATE, metric=refit if metric == "refit" else metric)
    value, gradient = loss_and_gradient(loss, NOISY[None, 2:], CLEAN[None, 2:])
    with RoundedProducts():
        assert torch.tensor([[1.001]]) @ torch.ones(1, 1) == 1
        found, found_gradient = loss_and_gradient(loss, NOISY[None, 2:], CLEAN[None, 2:])
    assert found == value and torch.equal(found_gradient, gradient)


@pytest.mark.parametrize("sources", [None, "any-order"])
@pytest.mark.parametrize("metric", [*METRICS, "refit"])
def test_constants_are_copied_once_even_for_new_lengths(metric, sources, refit):
    loss = AuditoryLoss(8000, metric=refit if metric == "refit" else metric, sources=sources)
    estimate, reference = (x.reshape(2, 2, -1) for x in (NOISY, CLEAN))
    with torch.inference_mode():
        loss(estimate, reference)
    lengths = torch.tensor([7001, 7502])
    with Uploads() as uploads:
        loss_and_gradient(loss, estimate, reference, lengths)
    assert uploads.count == 0


@pytest.mark.slow
def test_the_compiler_leaves_it_alone():
    graphs, loss = [], AuditoryLoss(RATE)

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    step = torch.compile(lambda x: loss(2 * x, CLEAN), backend=backend)
    assert step(NOISY) == loss(2 * NOISY, CLEAN) and len(graphs) == 1


def test_a_nan_shows():
    broken = NOISY.clone()
    broken[1, 100] = torch.nan
    assert AuditoryLoss(RATE, reduction="none")(broken, CLEAN).isnan().tolist() == [0, 1, 0, 0]


def test_half_precision_and_autocast_cost_no_accuracy():
    loss = AuditoryLoss(RATE).to(torch.bfloat16)
    with torch.autocast("cpu"):
        value, gradient = loss_and_gradient(loss, NOISY.bfloat16(), CLEAN)
    assert value == loss(NOISY.bfloat16().float(), CLEAN)
    assert gradient.dtype == torch.bfloat16 and gradient.isfinite().all()


@pytest.mark.parametrize("metric", [*METRICS, "refit"])
def test_it_stays_on_the_tensors_device(metric, refit):
    loss = AuditoryLoss(44100, metric=refit if metric == "refit" else metric).to("meta")
    batch = torch.empty(2, 2, 44100, device="meta")
    value, gradient = loss_and_gradient(loss, batch, batch, [44100, 9000])
    assert value.is_meta and gradient.is_meta and gradient.shape == batch.shape


def test_the_assignment_of_few_sources_reads_nothing_from_the_device():
    batch = torch.empty(2, 4, 3, 4000, device="meta")
    assert loss_and_gradient(AuditoryLoss(RATE, sources="any-order"), batch, batch)[1].is_meta


def test_it_is_copied_and_pickled_with_its_metric(refit):
    loss = AuditoryLoss(RATE, metric=refit)
    for other in copy.deepcopy(loss), pickle.loads(pickle.dumps(loss)):
        assert other(NOISY, CLEAN) == loss(NOISY, CLEAN) != AuditoryLoss(RATE)(NOISY, CLEAN)


def test_descending_it_cleans_a_sound():
    loss, estimate = AuditoryLoss(RATE), NOISY[1].clone().requires_grad_()
    optimiser = torch.optim.Adam([estimate], lr=2e-3)
    for _ in range(40):
        optimiser.zero_grad()
        loss(estimate, CLEAN[1]).backward()
        optimiser.step()
    assert loss(estimate, CLEAN[1]) < 0.5 * loss(NOISY[1], CLEAN[1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: AuditoryLoss(16), "sample_rate must be a whole number of Hz"),
        (lambda: AuditoryLoss(None), "sample_rate must be"),
        (lambda: AuditoryLoss(RATE, reduction="max"), "reduction must be"),
        (lambda: AuditoryLoss(RATE, metric="bm"), "needs the auditory metric.*not bm"),
        (lambda: AuditoryLoss(RATE)(NOISY[:, :100], CLEAN), r"\(4, 100\).*\(4, 8000\)"),
        (
            lambda: AuditoryLoss(RATE, metric="auditory-v2")(NOISY[None], CLEAN[None]),
            "one or two channels",
        ),
        (lambda: AuditoryLoss(RATE)(NOISY.T[None], CLEAN.T[None]), "time last"),
        (lambda: AuditoryLoss(RATE)(NOISY[None, None], CLEAN[None, None]), "pass sources="),
        (lambda: AuditoryLoss(RATE, sources=True), "sources must be"),
        (lambda: AuditoryLoss(RATE, sources="fixed")(NOISY, CLEAN), r"\(batch, n_sources, n_s"),
        (lambda: AuditoryLoss(RATE, sources="fixed")(NOISY.T[None], CLEAN.T[None]), "time last"),
        (lambda: AuditoryLoss(RATE)(NOISY[:2].T, CLEAN[:2].T), "time last"),
        (lambda: AuditoryLoss(RATE)(NOISY.long(), CLEAN), "estimate must be a tensor of floats"),
        (lambda: AuditoryLoss(RATE)(NOISY, CLEAN.numpy()), "reference .* not ndarray"),
        (lambda: AuditoryLoss(RATE)(NOISY, CLEAN, [1.0, 0.5, 1.0, 1.0]), "whole numbers"),
        (lambda: AuditoryLoss(RATE)(NOISY, CLEAN, [9000] * 4), "from 1 to 8000"),
    ],
)
def test_wrong_use_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
