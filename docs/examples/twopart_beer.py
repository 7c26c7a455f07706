"""From a simulated beer survey to a LaTeX table and the revenue of a tax."""

from twopart import TwoPart, simulate_beer

survey = simulate_beer(8000, seed=1)
results = TwoPart.from_formula(
    "beer ~ price + female + np.log(age)", survey, family="gamma", market="state"
).fit()
print(results.summary().as_latex())
print(results.elasticities().summary(tablefmt="latex_booktabs"))


def revenue(fit):
    return fit.tax_revenue(tax=0.5867, increase=0.8533, price=15.20, quantity=6.303e9)


print(revenue(results))
print(results.bootstrap(revenue, reps=100, seed=1))
