import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from selection import Heckman, OrderedProbitSelection, ProbitSelection, simulate_market

MODELS = {"use": ProbitSelection, "level": OrderedProbitSelection, "amount": Heckman}


def make_survey(size=900, seed=0, rho=0.4):
    """Simulated people with one outcome for each model, missing where they have no access."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {
            "age": rng.integers(18, 70, size),
            "male": rng.integers(0, 2, size),
            "price": rng.uniform(2, 8, size),
            "contacts": rng.normal(size=size),
            "region": rng.choice(["north", "south", "west"], size),
            "town": rng.integers(0, 30, size),
            "w": rng.integers(1, 4, size),
        }
    )
    eta, own = rng.normal(size=(2, size))
    df["access"] = (0.8 - 0.01 * df.age + df.contacts + eta > 0).astype(int)
    latent = (
        1.5 - 0.8 * np.log(df.price) + 0.4 * df.male + 0.3 * (df.region == "west") - 0.01 * df.age
    )
    latent += rho * eta + np.sqrt(1 - rho**2) * own
    outcomes = {
        "use": 1.0 * (latent > 0),
        "level": np.searchsorted([0, 0.5, 1.2], latent),
        "amount": 3 + 2 * latent,
    }
    return df.assign(**{name: np.where(df.access, y, np.nan) for name, y in outcomes.items()})


def build(outcome, data, terms="np.log(price) + male + age + region", **options):
    options.setdefault("selection", "access ~ age + contacts")
    return MODELS[outcome].from_formula(f"{outcome} ~ {terms}", data, **options)


@pytest.fixture
def survey():
    return make_survey()


@pytest.fixture(params=list(MODELS))
def outcome(request):
    return request.param


@pytest.fixture(scope="session")
def market():
    return simulate_market(3000, markets=12, categories=3, seed=4)


@pytest.fixture(scope="session")
def market_fit(market):
    return OrderedProbitSelection.from_formula(
        market.formula, market.data, selection=market.selection, prices=market.prices
    ).fit()


@pytest.fixture(scope="session")
def market_posterior(market_fit):
    return market_fit.model.fit_mcmc(500, 50, 2, seed=2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
