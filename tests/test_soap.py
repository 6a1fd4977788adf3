"""SOAP against Adam, and on a problem whose answer is known."""

import copy

import pytest
import torch
from torch import nn

from rsq.training import soap
from rsq.training.soap import Soap


def steps(optimiser, slopes):
    (parameter,) = optimiser.param_groups[0]["params"]
    for parameter.grad in slopes:
        optimiser.step()
    return parameter.detach()


def zeros(*shape, **options):
    return nn.Parameter(torch.zeros(shape, **options))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("shape", "count"), [((), 60), ((7,), 60), ((1, 7), 60), ((5, 7), 15)])
def test_it_is_adam_for_a_vector_and_until_its_first_turn(shape, count):
    slopes, adam = torch.randn(count, *shape), torch.optim.Adam([zeros(*shape)], 0.01, (0.9, 0.99))
    torch.testing.assert_close(steps(Soap([zeros(*shape)], 0.01), slopes), steps(adam, slopes))


@pytest.mark.parametrize("shape", [(4, 6), (6, 2, 2, 2), (3, soap.LONGEST_SIDE + 1), (soap.LONGEST_SIDE + 1, 3)])
def test_single_precision_takes_the_steps_of_double(shape):
    slopes = torch.randn(60, *shape)
    plain = steps(Soap([zeros(*shape, dtype=torch.float64)], 0.01), slopes.double())
    torch.testing.assert_close(steps(Soap([zeros(*shape)], 0.01), slopes), plain.float(), rtol=1e-3, atol=1e-4)


def test_it_fits_inputs_that_rise_and_fall_together_far_more_exactly_than_adam():
    inputs, truth = torch.randn(64, 1) + 0.05 * torch.randn(64, 8), torch.randn(3, 8)

    def error(kind):
        optimiser = kind([weight := zeros(3, 8)], 0.03)
        for left in range(1500, 0, -1):
            optimiser.param_groups[0]["lr"] = 0.03 * min(1, left / 500)
            optimiser.zero_grad()
            optimiser.step(lambda: (inputs @ (weight - truth).T).square().mean().backward())
        return (weight - truth).abs().max()

    assert error(Soap) < 0.01 and error(torch.optim.Adam) > 0.1


def test_the_lean_form_differs_only_for_a_matrix_with_more_rows_than_columns():
    def differs(*shape):
        slopes = torch.randn(30, *shape)
        return not torch.equal(*(steps(Soap([zeros(*shape)], lean=lean), slopes) for lean in (False, True)))

    assert [differs(4, 6), differs(5, 5), differs(6, 4)] == [False, False, True]


def test_it_goes_on_exactly_from_its_saved_state():
    slopes, first = torch.randn(60, 4, 6), Soap([zeros(4, 6)], 0.01)
    second = Soap([nn.Parameter(steps(first, slopes[:30]).clone())])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert torch.equal(steps(second, slopes[30:]), steps(first, slopes[30:]))


def test_a_gradient_of_zero_moves_nothing_and_one_that_is_not_finite_is_left_for_the_learner_to_report():
    assert not steps(Soap([zeros(4, 6)]), torch.zeros(20, 4, 6)).any()
    assert steps(Soap([zeros(4, 6)]), torch.full([20, 4, 6], torch.nan)).isnan().all()


def test_a_weight_in_another_memory_order_learns_the_same():
    slopes, last = torch.randn(20, 3, 2, 2, 2), {"memory_format": torch.channels_last}
    other = Soap([nn.Parameter(torch.zeros(3, 2, 2, 2).to(**last))])
    assert torch.equal(steps(other, [each.to(**last) for each in slopes]), steps(Soap([zeros(3, 2, 2, 2)]), slopes))
