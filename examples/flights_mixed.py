"""Late arrival with crossed random effects, for each aircraft and each destination.

python examples/flights_mixed.py FOLDER [--rows N]
"""

from flights import write_flights

import talglm

folder = write_flights(__doc__)
formula = "I(arr_delay > 15) ~ origin + C(month) + hour + (1 | tailnum) + (1 | dest)"
model = talglm.fit(formula, folder, family="binomial", filter="air_time > 0")
print(model.summary())
print("\nThe destinations most prone to lateness, in log odds:")
print(model.random_effects["dest"].nlargest(5, "Intercept").round(2))
