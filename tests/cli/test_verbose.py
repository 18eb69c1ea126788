import logging

import pytest

from spectral_epi.cli import COMMANDS, main


def test_verbose_tells_of_the_search_and_leaves_the_output_alone(capsys):
    words = ["analyze", "sir_constant", "--json"]
    assert main([*words, "-v"]) == 0
    told = capsys.readouterr()
    assert main(words) == 0
    quiet = capsys.readouterr()
    assert "search: confirmed a state" in told.err and told.out == quiet.out and quiet.err == ""


@pytest.mark.parametrize(("flag", "shown"), [("--verbose", ["step"]), ("-vv", ["step", "iteration"])])
@pytest.mark.parametrize("package", ["spectral_epi", "age_operators"])
def test_each_level_of_both_packages_is_shown(monkeypatch, capsys, package, flag, shown):
    def run(arguments):
        logging.getLogger(f"{package}.module").info("step")
        logging.getLogger(f"{package}.module").debug("iteration")

    monkeypatch.setattr("spectral_epi.cli.examples.run", run)
    main(["examples", flag])
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == shown


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_offers_it(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "--verbose" in capsys.readouterr().out
