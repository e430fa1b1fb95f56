"""Random studies with none, one or two faults, and their true effects. It uses NumPy alone."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

SIZES = (80, 200, 500, 1000, 2000, 5000)
MEDIATORS = ("Gaussian", "Gaussian", "ZOIB", "Bernoulli", "Ordinal", "NegativeBinomial", "Tobit")
OUTCOMES = (*MEDIATORS, "ZOIB", "Poisson")
COVARIATES = ["normal", "skewed", "binary", "uniform"]
EXTRA = [f"extra_{k}" for k in range(8)]
TRUTH_ROWS = 400_000
SHAPES = {
    "square": lambda z: z**2,
    "V": lambda z: np.abs(z - 0.3),
    "wave": lambda z: np.sin(2.2 * z),
    "step": lambda z: 1.0 * (z > 0.4),
    "hinge": lambda z: np.maximum(z - 0.5, 0),
    "bump": lambda z: np.exp(-2 * (z + 0.3) ** 2),
    "plateau": lambda z: np.tanh(2 * z),
    "growth": lambda z: np.exp(0.8 * np.minimum(z, 3)),
    "logarithm": lambda z: np.log(np.maximum(z + 1.7, 0.05)),
}
ANY_STUDY = (
    "curved confounder",
    "curved mediator",
    "product of confounders",
    "a × m",
    "a × x and m × x",
    "a × curve",
    "a × m × x",
    "spread by arm",
    "spread by a covariate",
    "curve by sex",
    "both paths curved in x",
    "m × curve",
    "curve in a sum",
    "weak moderators",
    "confounding in a corner",
    "poor overlap",
    "plateau and dropout",
    "a × curved mediator",
    "product of three confounders",
    "greater of two confounders",
    "a × x × x",
    "stray code",
)
WITH_MANY_COVARIATES = {"curve in a sum", "weak moderators"}
WRONG_FAMILY = ("skewed errors", "heavy tails", "extra zeros", "overdispersion")
BEYOND_TERMS = {*WRONG_FAMILY, "stray code", "ignored groups"}
"""The faults of a family or of the data, which no choice of terms can mend."""
WITH_GROUPS = ("random slopes", "shared group cause", "treatment by group", "informative size")


def draw(family, eta, spread, errors, rng):
    """Values from a family. `spread` scales its noise, and `errors` can make it another family."""
    n = len(eta)
    if family in ("Gaussian", "Tobit"):
        if errors == "skewed errors":
            noise = (rng.lognormal(0, 0.9, n) - np.exp(0.405)) / 1.68
        else:
            noise = rng.standard_t(3.5, n) / 1.5 if errors == "heavy tails" else rng.normal(size=n)
        values = eta + spread * noise
        return values if family == "Gaussian" else np.maximum(values + 0.5, 0)
    if family in ("Bernoulli", "Ordinal"):
        cuts = [0.4] if family == "Bernoulli" else [-1.5, 0, 1, 2.3]
        return 1.0 * np.digitize(1.3 * eta + spread * rng.logistic(size=n), cuts)
    if family == "ZOIB":
        u, v = rng.random((2, n))
        mean, precision = expit(0.6 * eta.clip(-10, 10) - 0.2), 6 / spread**2
        inside = rng.beta(mean * precision, (1 - mean) * precision).clip(1e-9, 1 - 1e-9)
        return np.select([u < expit(-1.8 - 0.7 * eta), v < expit(-2.3 + 0.7 * eta)], [0, 1], inside)
    rate = np.exp(1 + 0.35 * eta.clip(-10, 10))
    if family == "NegativeBinomial" or errors == "overdispersion":
        rate = rng.gamma(4 / spread**2, rate * spread**2 / 4)
    kept = rng.random(n) > expit(-1 - eta) if errors == "extra zeros" else 1
    return 1.0 * rng.poisson(rate) * kept


@dataclass
class World:
    n: int
    families: dict  # of "m" and "y"
    groups: int  # how many; 0 if rows are independent
    by_group: bool  # whether whole groups are treated
    slopes: dict  # by variable, of the treatment, the mediator and the covariates
    faults: dict  # each with its own random settings
    m_scale: tuple = field(default=(0.0, 1.0))

    @classmethod
    def random(cls, rng, fault_count):
        families = {"m": str(rng.choice(MEDIATORS)), "y": str(rng.choice(OUTCOMES))}
        n = int(rng.choice(SIZES))
        groups = int(rng.choice([12, 30, 80])) if rng.random() < 0.3 else 0
        groups = min(groups, n // 5)
        kinds = [*ANY_STUDY, *(2 * WITH_GROUPS + ("ignored groups",) if groups else ())]
        if {"Gaussian", "Tobit"} & set(families.values()):
            kinds += ["skewed errors", "heavy tails"]
        if {"Poisson", "NegativeBinomial"} & set(families.values()):
            kinds += ["extra zeros"]
        kinds += ["overdispersion"] * (families["y"] == "Poisson")
        kinds += ["jump"] * (families["m"] in ("ZOIB", "Tobit", "NegativeBinomial"))
        faults = {}
        while len(faults) < fault_count:
            faults[str(rng.choice(kinds))] = {
                "size": rng.uniform(0.3, 0.9) * rng.choice([-1, 1]),
                "shape": str(rng.choice(list(SHAPES))),
                "column": str(rng.choice(["normal", "skewed", "uniform"])),
                "in": str(rng.choice(["m", "y", "my", "my"])),
            }
        within = {"random slopes", "treatment by group"} & set(faults)
        by_group = groups >= 30 and not within and rng.random() < 0.4
        slopes = {name: np.r_[rng.uniform(0.1, 0.7, 2), rng.normal(0, 0.25, 4)] for name in "my"}
        slopes["a"] = rng.normal(0, 0.35, 4) * (rng.random() < 0.6)
        world = cls(n, families, groups, bool(by_group), slopes, faults)
        rows = world.rows(50_000, rng, world.group_count(50_000))
        m = world.mediator(rows, rows["a"], rng)
        world.m_scale = (m.mean(), m.std())
        return world

    @property
    def covariates(self):
        return COVARIATES + (EXTRA if WITH_MANY_COVARIATES & set(self.faults) else [])

    def group_count(self, n):
        return self.groups * n // self.n

    def size(self, fault, variable=None):
        own = self.faults.get(fault)
        return own["size"] if own and (variable is None or variable in own["in"]) else 0.0

    def curve(self, fault, z):
        """The fault's shape, on a scale that does not depend on the sample."""
        shape = SHAPES[self.faults[fault]["shape"]]
        reference = shape(np.linspace(-2, 2, 101))
        return (shape(z.clip(-4, 4)) - reference.mean()) / reference.std()

    def column(self, fault, rows):
        return rows[self.faults[fault]["column"]]

    def rows(self, n, rng, groups):
        rows = {
            "normal": rng.normal(size=n),
            "skewed": (rng.lognormal(0, 0.5, n) - 1.133) / 0.604,
            "binary": 1.0 * (rng.random(n) < 0.5),
            "uniform": rng.uniform(-1.73, 1.73, n),
        }
        rows["x"] = np.column_stack([rows[name] for name in COVARIATES])
        rows |= {name: rng.normal(size=n) for name in self.covariates if name in EXTRA}
        centred = sum(rows[name] for name in self.covariates) - 0.5
        rows["sum"] = centred / np.sqrt(len(self.covariates))
        large = np.arange(max(groups, 1)) % 4 == 0
        weights = 1 + 5.0 * large * ("informative size" in self.faults)
        rows["g"] = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(n) + 0.5) / n)
        rows["large"] = large[rows["g"]] - 0.6
        rows["u"] = rng.normal(size=(4, len(large)))[:, rows["g"]] * bool(groups)
        odds = (rows["x"] - [0, 0, 0.5, 0]) @ self.slopes["a"] + self.confounding(rows, None)
        odds += 2 * self.size("treatment by group") * rows["u"][0]
        odds = odds.clip(-2.5, 2.5) + 1.5 * rows["normal"] * ("poor overlap" in self.faults)
        rows["a"] = 1.0 * (rng.random(n) < expit(odds))
        if self.by_group:
            rows["a"] = 1.0 * (rows["g"] // 4 % 2)
        return rows

    def confounding(self, rows, variable):
        total = self.size("product of confounders", variable) * rows["normal"] * rows["uniform"]
        if size := self.size(fault := "curved confounder", variable):
            total = total + size * self.curve(fault, self.column(fault, rows))
        if size := self.size(fault := "curve by sex", variable):
            sign = 2 * rows["binary"] - 1
            total = total + size / 2 * sign * self.curve(fault, self.column(fault, rows))
        if size := self.size(fault := "curve in a sum", variable):
            total = total + size * self.curve(fault, rows["sum"])
        normal, uniform, skewed = rows["normal"], rows["uniform"], rows["skewed"].clip(-3, 3)
        others = {
            "confounding in a corner": 2.0 * ((normal > 0.5) & (uniform > 0.5)),
            "product of three confounders": normal * uniform * skewed / 2,
            "greater of two confounders": np.maximum(normal, uniform),
        }
        for fault, values in others.items():
            total = total + self.size(fault, variable) * values
        return total

    def values(self, name, eta, rows, a, rng):
        """A variable, from the part of its linear predictor that only it has."""
        eta = eta + self.slopes[name][0] * a + rows["x"] @ self.slopes[name][2:]
        eta += self.confounding(rows, name)
        eta += 1.5 * self.size("informative size", name) * rows["large"] * a
        if size := self.size(fault := "a × curve", name):
            eta += size * a * self.curve(fault, self.column(fault, rows))
        eta += self.size("weak moderators", name) * a * rows["sum"]
        eta += self.size("poor overlap", name) * a * np.maximum(rows["normal"], 0) ** 2 / 2
        eta += self.size("a × x × x", name) * a * rows["normal"] * rows["uniform"]
        log_spread = self.size("spread by arm", name) * (a - 0.5)
        if size := self.size(fault := "spread by a covariate", name):
            log_spread = log_spread + size / 2 * self.column(fault, rows).clip(-2.5, 2.5)
        other = next((kind for kind in WRONG_FAMILY if kind in self.faults), None)
        return draw(self.families[name], eta, np.exp(log_spread), other, rng)

    def mediator(self, rows, a, rng):
        eta = 0.5 * rows["u"][0] + self.size("random slopes") * rows["u"][2] * a
        if size := self.size(fault := "a × x and m × x"):
            eta += size * a * self.column(fault, rows)
        if size := self.size(fault := "both paths curved in x"):
            eta += size / 2 * a * self.curve(fault, self.column(fault, rows))
        return self.values("m", eta, rows, a, rng)

    def outcome(self, rows, a, m, rng):
        z = (m - self.m_scale[0]) / self.m_scale[1]
        slope = self.slopes["y"][1] + self.size("a × m") * a
        slope = slope + self.size("random slopes") / 2 * (rows["u"][2] + rows["u"][3] / 2)
        if size := self.size(fault := "a × x and m × x"):
            slope = slope + size / 2 * self.column(fault, rows)
        if size := self.size(fault := "a × m × x"):
            slope = slope + size * a * self.column(fault, rows)
        for fault in ("both paths curved in x", "m × curve"):
            if size := self.size(fault):
                slope = slope + size / 2 * self.curve(fault, self.column(fault, rows))
        slope = slope + self.size("weak moderators") / 2 * rows["sum"]
        if "plateau and dropout" in self.faults:
            z = np.minimum(z, 0.3)
        eta = slope * z + 0.4 * rows["u"][1] + 1.5 * self.size("shared group cause") * rows["u"][0]
        eta += 1.5 * self.size("jump") * (m == 0)
        if size := self.size("curved mediator"):
            eta += size * self.curve("curved mediator", z)
        if size := self.size(fault := "a × curved mediator"):
            eta += size * a * self.curve(fault, z)
        return self.values("y", eta, rows, a, rng)

    def data(self, rng):
        rows = self.rows(self.n, rng, self.groups)
        m = self.mediator(rows, rows["a"], rng)
        data = pd.DataFrame({name: rows[name] for name in ("a", *self.covariates)})
        data = data.assign(m=m, y=self.outcome(rows, rows["a"], m, rng))
        data["skewed"] = 20 + 10 * data["skewed"]
        if "plateau and dropout" in self.faults:
            z = (m - self.m_scale[0]) / self.m_scale[1]
            data["y"] = data["y"].mask(rng.random(self.n) < expit(2 * (z - 0.8)))
        if "stray code" in self.faults:
            column = self.faults["stray code"]["column"]
            data.loc[rng.random(self.n) < 0.02, column] = rng.choice([-99, 999, -999, 9999])
        return data.assign(g=rows["g"]) if self.groups else data

    def true_effects(self, question, rng):
        """δ(0), δ(1), ζ(0), ζ(1) and τ in the population, from simulated counterfactuals."""
        rows = self.rows(TRUTH_ROWS, rng, TRUTH_ROWS // 2 * bool(self.groups))
        summary = {
            "mean": np.mean,
            "subgroup": lambda y: y[rows["binary"] == 1].mean(),
            "floor": lambda y: np.mean(y == 0),
            "quantile": lambda y: np.quantile(y, 0.7),
        }[question]
        m = [self.mediator(rows, b, np.random.default_rng(1)) for b in (0, 1)]
        y00, y01, y10, y11 = (
            summary(self.outcome(rows, a, m[b], np.random.default_rng(2)))
            for a in (0, 1)
            for b in (0, 1)
        )
        return np.array([y01 - y00, y11 - y10, y10 - y00, y11 - y01, y11 - y00])
