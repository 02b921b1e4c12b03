"""Families of data that are not Gaussian: the law of a datum, given the field at its place."""

from jaxce.families.base import Family
from jaxce.families.censored import Censored
from jaxce.families.choice import choose_family
from jaxce.families.counts import Bernoulli, Binomial, Poisson
from jaxce.families.student import Student

__all__ = ["Bernoulli", "Binomial", "Censored", "Family", "Poisson", "Student", "choose_family"]
