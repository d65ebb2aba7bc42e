"""A model survives every way of storing it, and what was stored for one model is not taken for another's."""

import copy
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import assume, reject
from hypothesis import strategies as st

import jaxrb
from jaxrb.model.additions import Rules, Turnover
from jaxrb.model.base import fields_of, spec_without_rules
from jaxrb.model.fields import FIELD_BY_NAME, Role
from jaxrb.model.labels import action_labels, resource_labels, state_labels, type_labels
from jaxrb.sweep.sources import Entry, digests
from tests.laws.generator import build, law


def assert_equal(found, model):
    assert type(found) is type(model)
    for name, array in fields_of(model, Role.ARRAY).items():
        assert (getattr(found, name) is None) == (array is None), name
        if array is not None:
            np.testing.assert_allclose(
                getattr(found, name), array, atol=1e-12, strict=True, err_msg=name
            )
    assert fields_of(found, Role.SETTING, Role.MEANING, Role.ADDITION) == fields_of(
        model, Role.SETTING, Role.MEANING, Role.ADDITION
    )
    for labels in (state_labels, action_labels, type_labels, resource_labels):
        assert labels(found) == labels(model)
    assert (found.name, found.phase_names, found._notes) == (
        model.name,
        model.phase_names,
        model._notes,
    )
    np.testing.assert_equal(found._moves_seen, model._moves_seen)


@law(40, st.sampled_from(["json", "npz", "mat", "csv", "xlsx"]), st.booleans())
def test_a_model_comes_back_from_a_file(recipe, suffix, is_renamed):
    model = build(recipe)
    if is_renamed and recipe.is_fleet:
        model = model.replace(resources=["a", "b", "c"][: model.num_budgets])
    with tempfile.TemporaryDirectory() as folder:
        jaxrb.save(model, path := Path(folder, f"model.{suffix}"))
        assert_equal(jaxrb.load(path), model)


@law(30)
def test_a_model_comes_back_from_a_pytree_and_from_a_copy(recipe):
    model = build(recipe)
    assert_equal(jax.tree.map(np.array, model), model)
    assert_equal(model.replace(), model)
    assert_equal(copy.deepcopy(model), model)
    batch = jax.tree.map(lambda array: np.stack([array] * 3), model).replace()
    assert (
        spec_without_rules(batch).budgets.is_scheduled
        == spec_without_rules(model).budgets.is_scheduled
    )
    for found, array in zip(jax.tree.leaves(batch[1]), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(found, array, atol=1e-12, strict=True)


def _tilted(rows):
    tilted = rows * np.linspace(1, 2, rows.shape[-1])
    return tilted / tilted.sum(-1, keepdims=True)


# Every field of the table needs an entry here.
CHANGES = {
    "name": lambda model: "another",
    "states": lambda model: [f"new {label}" for label in state_labels(model)],
    "actions": lambda model: action_labels(model)[::-1],
    "types": lambda model: [f"new {label}" for label in type_labels(model)],
    "resources": lambda model: [f"new {label}" for label in resource_labels(model)],
    "budget": lambda model: "at-most" if model.budget == "exact" else "exact",
    "horizon": lambda model: (model.horizon or 0) + 1,
    "discount": lambda model: 0.3,
    "transitions": lambda model: _tilted(model.transitions),
    "rewards": lambda model: model.rewards + 1,
    "alpha": lambda model: model.alpha / 2,
    "costs": lambda model: model.costs * 2,
    "budgets": lambda model: model.budgets / 2,
    "weights": lambda model: _tilted(model.weights),
    "initial": lambda model: _tilted(spec_without_rules(model).start).reshape(
        spec_without_rules(model).state_shape
    ),
    "rates": lambda model: model.transitions * (1 - np.eye(model.num_states))[:, None] * 3,
    "terminal": lambda model: np.full(spec_without_rules(model).state_shape, 7.0),
    "padding": lambda model: (),
    "floor_groups": lambda model: [
        group and "others" for group in spec_without_rules(model).budgets.groups
    ],
    "phase_names": lambda model: model.phase_names[::-1],
    "order": lambda model: (0, 1),
    "first": lambda model: 0,
    "switching": lambda model: np.full((2, 2), 0.5),
    "rules": lambda model: Rules(switching_cost=7.0),
    "turnover": lambda model: Turnover.of(np.zeros(model.num_states), np.eye(model.num_states)[0]),
    "fairness": lambda model: jaxrb.with_fairness(model, "nash").fairness,
}


def changed(model, name):
    assume(name in fields_of(model) and (name != "fairness" or model.num_types > 1))
    is_absent = (
        name not in ("horizon", "discount", "initial", "terminal") and getattr(model, name) is None
    )
    assume(not (model.phase_names and is_absent))
    try:
        other = model.replace(**{name: CHANGES[name](model)})
    except jaxrb.InputError:
        reject()
    before, after = getattr(model, name), getattr(other, name)
    is_added = FIELD_BY_NAME[name].role is Role.ADDITION
    assume(before != after if is_added else not np.array_equal(before, after))
    return other


@law(60, st.sampled_from(list(FIELD_BY_NAME)))
def test_a_sweep_tells_a_model_from_one_with_another_field(recipe, name):
    model = build(recipe)
    before, after = (digests([Entry("", each)]) for each in (model, changed(model, name)))
    assert (before == after) == (name == "name")  # No result depends on the name.


@law(40, st.sampled_from(list(FIELD_BY_NAME)), is_labelled=True)
def test_a_learners_memory_is_refused_if_its_counts_would_change_their_meaning(recipe, name):
    model = build(recipe)
    other = changed(model, name)
    with tempfile.TemporaryDirectory() as folder:
        jaxrb.Controller(model, "thompson").save(path := Path(folder, "memory.npz"))
        if name in ("states", "actions", "horizon", "phase_names", "order"):
            with pytest.raises(jaxrb.InputError, match=f"memory is for the {name}"):
                jaxrb.Controller.load(path, other, "thompson")
        else:
            assert jaxrb.Controller.load(path, other, "thompson").steps == 0
