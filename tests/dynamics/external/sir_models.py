"""One epidemic, declared in tbcal and written for scipy and for R."""

import os

import numpy as np

TIMES = list(range(0, 21, 2))
IN_R = """
library(deSolve)
files <- commandArgs(trailingOnly = TRUE)
table <- read.csv(files[1])
p <- as.list(setNames(table$value, table$name))
rates <- function(t, y, p) list(c(-p$beta * y[1] * y[2] / 1000, p$beta * y[1] * y[2] / 1000 - p$gamma * y[2]))
write.csv(ode(c(S = 990, I = 10), 0:20, rates, p, rtol = 1e-9), files[2])
"""  # noqa: E501


def by_scipy(p):
    from scipy.integrate import odeint

    if p.get("log"):
        with open(p["log"], "a") as file:
            file.write(f"{os.getpid()} {p['beta']!r} {p['gamma']!r}\n")

    def rates(y, _):
        infections = p["beta"] * y[0] * y[1] / 1000
        return -infections, infections - p["gamma"] * y[1]

    return dict(zip("SI", np.transpose(odeint(rates, [990, 10], TIMES, rtol=1e-9)), strict=True))
