#!/bin/sh
awk '{ printf "g = %.7e\n", $1 * $1 * $2 / 20 - 1
       printf "{\"gradients\": {\"g\": {\"a\": %.7e, \"b\": %.7e}}}\n", $1 * $2 / 10, $1 * $1 / 20 }' deck
