from pymc_adaptcal.cli import main

main(prog_name="adaptcal")
