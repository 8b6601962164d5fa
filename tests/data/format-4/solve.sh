#!/bin/sh
awk '{ printf "g = %.7e\n", $1 * $1 * $2 / 20 - 1 }' deck
