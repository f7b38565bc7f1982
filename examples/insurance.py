"""Price simulated motor policies: frequency times severity, against one Tweedie model.

python examples/insurance.py FOLDER [--rows N]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import talglm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--rows", type=int, default=1_000_000)
given = parser.parse_args()

random, n = np.random.default_rng(0), given.rows
policies = pd.DataFrame(
    {
        "years": random.uniform(0.1, 1, n),
        "age": random.integers(18, 85, n),
        "density": np.exp(random.normal(5, 1.5, n)),
        "region": random.choice(["coast", "hills", "plain"], n),
    }
)
rate = 0.05 * policies.density**0.1 * np.where(policies.age < 25, 1.8, 1.0)
policies["claims"] = random.poisson(rate * policies.years)
policies["cost"] = random.gamma(1.5 * policies.claims, np.where(policies.region == "coast", 1600, 1200))
given.folder.mkdir(parents=True, exist_ok=True)
policies.to_parquet(data := given.folder / "policies.parquet")

terms = "I(age < 25) + log(density) + region"
frequency = talglm.fit(f"claims ~ {terms}", data, family="poisson", exposure="years")
severity = talglm.fit(
    f"I(cost / claims) ~ {terms}", data, family="gamma", weights="claims", filter="claims > 0"
)
premium = talglm.fit(f"I(cost / years) ~ {terms}", data, family=talglm.families.Tweedie(1.4), weights="years")

models = {"frequency": frequency, "severity": severity, "tweedie": premium}
ratios = pd.DataFrame({name: model.table(exponentiate=True)["estimate"] for name, model in models.items()})
ratios.insert(2, "product", ratios.frequency * ratios.severity)
print(ratios.round(3))
print(f"\nDoes the region change the frequency? p = {frequency.wald_test('region').pvalue:.2g}")
print(f"Does it change the severity? p = {severity.wald_test('region').pvalue:.2g}")

expected = (frequency.predict(data) * severity.predict(data)).sum().compute()  # lazy until here
print(f"Expected cost over actual cost: {expected / policies.cost.sum():.3f}")
