"""`with_turnover`: arms that leave, and newcomers who take their places."""

import numpy as np

from jaxrb.model import validation
from jaxrb.model.additions import Turnover
from jaxrb.model.arguments import Numbers
from jaxrb.model.base import AnyModel, Model, has_types, spec_without_rules
from jaxrb.model.errors import InputError
from jaxrb.model.features import FEATURES, require
from jaxrb.sampling.lanes import array_module


def with_turnover(model: AnyModel, leaving: Numbers, entering: Numbers | str) -> AnyModel:
    """Let arms leave the programme, and replace each by a newcomer of the same type.

    An arm then stands for a place in the programme. Under `with_rules`, a newcomer's counters start afresh.
    `fit(turnover=True)` estimates such a model from a log.

    Args:
        model: A dense model in discrete time.
        leaving: The chance that an arm is replaced after a step in each state, or one chance for all. A
            fleet may have a row for each type.
        entering: The distribution of a newcomer's state, or the one state in which all begin. A fleet may
            have a row for each type.

    Returns:
        A model of the same kind, whose transitions include the replacements.

    Raises:
        InputError: If a shape is wrong, or a chance is not between 0 and 1.

    Examples:
        >>> patients = jaxrb.with_turnover(jaxrb.example("adherence"), [0, 0, 1], "adherent")
        >>> patients.transitions[2, 0]
        array([1., 0., 0.])
    """
    if not isinstance(model, Model):
        raise InputError(f"with_turnover needs a model, not {type(model).__name__}.")
    spec = spec_without_rules(model)
    require(spec, "with_turnover", *FEATURES.keys() - {"rates", "sparse"})
    names = validation.Names(
        model.states, model.actions, has_types(model) and (model.types or True)
    )
    chances = validation.numbers("leaving", leaving)
    chances = chances if chances.ndim else chances * np.ones(spec.num_states)
    chances = validation.spread("leaving", chances, spec.state_shape)
    shares = validation.initial_shares(entering, spec.state_shape, names, "entering")
    validation.check_given(entering=shares)
    assert shares is not None
    turnover = Turnover()
    if not validation.is_traced((chances, shares)):
        validation.require("leaving", chances, (chances >= 0) & (chances <= 1), "a probability")
        if (shares.reshape(spec.is_real.shape)[~spec.is_real] > 0).any():
            raise InputError("entering puts newcomers in a state that their type lacks.")
        if model.turnover is None:
            turnover = Turnover.of(*map(_distinct_rows, (chances, shares)))
    xp = array_module(model.transitions, chances, shares)
    leaves = xp.asarray(chances)[..., None, None]
    transitions = (1 - leaves) * model.transitions + leaves * shares[..., None, None, :]
    return model.replace(transitions=transitions, turnover=turnover)


def _distinct_rows(array: np.ndarray) -> np.ndarray:
    rows = np.atleast_2d(array)
    return rows[:1] if (rows == rows[0]).all() else rows
