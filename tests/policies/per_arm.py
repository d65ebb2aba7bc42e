"""Each policy's pseudocode on a plain array of arms, sharing no code with the simulator."""

import numpy as np


def slack(z, arms, mu, beta):
    return beta * (arms - z.sum()) - np.abs(z - z.sum() * mu).sum() / 2


def expansion_update(counts, previous, mu, beta):
    """Bisect for the largest size whose most balanced set has slack."""
    arms = counts.sum()
    low, high = (
        (previous, counts) if slack(previous, arms, mu, beta) > 0 else (0 * previous, previous)
    )

    def balanced(size):
        z = np.clip(size * mu, low, high)
        room = high - z if size > z.sum() else z - low
        return z + (size - z.sum()) * room / max(room.sum(), 1e-12)

    small, large = low.sum(), high.sum()
    for _ in range(45):
        middle = (small + large) / 2
        small, large = (
            (middle, large) if slack(balanced(middle), arms, mu, beta) >= 0 else (small, middle)
        )
    return np.floor(balanced(small) + 1e-7).astype(int)


class PerArm:
    """One run. `update(counts, previous)` gives a focus set's counts; `blocks` each arm's block."""

    def __init__(self, name, bandit, lp, states, rng, index=None, update=None, blocks=None):
        vars(self).update(
            name=name,
            bandit=bandit,
            lp=lp,
            states=states,
            rng=rng,
            index=index,
            update=update,
            blocks=blocks,
        )
        self.size, self.exact = bandit.num_states, bandit.budget == "exact"
        self.inside = np.zeros(len(states), bool)
        self.virtual = rng.choice(self.size, len(states), p=lp.stationary)

    def first(self, count, among, *keys):
        """`count` of the arms `among`: lowest keys first, ties broken uniformly."""
        order = np.lexsort((self.rng.random(len(among)), *keys[::-1], ~among))
        return among & (np.argsort(order) < count)

    def next_states(self, states, actions):
        cdf = self.bandit.transitions[states, actions.astype(int)].cumsum(1)
        return (self.rng.random((len(states), 1)) > cdf[:, :-1]).sum(1)

    def by_index(self, budget, among):
        index = self.index[self.states]
        gain = index if self.name == "whittle" else index + self.lp.price
        return self.first(budget, among & (self.exact | (gain > 1e-12)), -index)

    def by_id(self, budget, ideal):
        actions = ideal.copy()
        if ideal.sum() >= budget:
            actions[ideal.cumsum() > budget] = False
        elif self.exact:
            actions[(~ideal).cumsum() > len(ideal) - budget] = True
        return actions

    def by_focus_set(self, budget, ideal):
        counts, previous = (
            np.bincount(s, minlength=self.size) for s in (self.states, self.states[self.inside])
        )
        focus = self.update(tuple(counts), tuple(previous))
        inside = np.any(
            [self.first(focus[s], self.states == s, ~self.inside) for s in range(self.size)], 0
        )
        self.inside, arms = inside, len(ideal)
        favour = self.index[self.states] * (self.name == "set-expansion-lp")
        wanted = (inside & ideal).sum()
        if wanted >= budget:
            return self.first(budget, inside & ideal, -favour)
        if self.exact and wanted <= budget - (arms - inside.sum()):
            return ~self.first(arms - budget, inside & ~ideal, favour)
        if self.name == "set-expansion-lp":
            return inside & ideal | self.by_index(budget - wanted, ~inside)
        return inside & ideal | self.first(budget - wanted, ~inside & (self.exact | ideal), ~ideal)

    def step(self):
        arms = len(self.states)
        everyone, mean = np.ones(arms, bool), self.bandit.alpha * arms
        budget = int(mean + 1e-9 + self.exact * self.rng.random())
        ideal = (
            self.rng.random(arms)
            < self.lp.policy[self.virtual if self.name == "ftva" else self.states]
        )
        equal = self.virtual == self.states
        if self.name == "random":
            actions = self.first(budget, everyone)
        elif self.name in ("lp-index", "whittle"):
            actions = self.by_index(budget, everyone)
        elif self.name == "id":
            actions = self.by_id(budget, ideal)
        elif self.name == "block-id":
            order, actions = np.lexsort((self.rng.random(arms), self.blocks)), ideal.copy()
            actions[order] = self.by_id(budget, ideal[order])
        elif self.name == "ftva":
            actions = self.first(budget, self.exact | ideal, ~ideal, equal ^ ideal)
        else:
            actions = self.by_focus_set(budget, ideal)
        seen = (
            np.bincount(self.states, minlength=self.size),
            np.bincount(self.states[actions], minlength=self.size),
        )
        self.states = self.next_states(self.states, actions)
        if self.name == "ftva":
            self.virtual = np.where(
                equal & (actions == ideal), self.states, self.next_states(self.virtual, ideal)
            )
        return np.concatenate(seen)
