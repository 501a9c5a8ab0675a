"""Files as model databases hold them. In each, A' = -A from A(0) = 1."""

import math

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError
from jaxfit.formats.sbml.build import build_model
from jaxfit.formats.sbml.files import read_network, with_values

LAW = '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math></kineticLaw>'
LEVEL_3 = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">
<model id="m">
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="c" initialConcentration="1" hasOnlySubstanceUnits="false"
  boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfReactions><reaction id="loss" reversible="false" fast="false">
<listOfReactants><speciesReference species="A" constant="true" stoichiometry="1"/></listOfReactants>
{LAW}</reaction></listOfReactions>
</model></sbml>"""
LEVEL_2 = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
<model id="m">
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="c" initialConcentration="1"/></listOfSpecies>
<listOfReactions><reaction id="loss"><listOfReactants><speciesReference species="A"/></listOfReactants>
{LAW}</reaction></listOfReactions>
</model></sbml>"""
BROKEN_LAYOUT = """<layout:listOfLayouts><layout:layout layout:id="A" id="1 2"><layout:surprise/>
<layout:dimensions layout:width="wide"/><layout:dimensions/></layout:layout></layout:listOfLayouts>"""
OLD_LAYOUT = """<annotation><listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2">
<layout id="1 2" colour="red"><dimensions width="wide"/><surprise/></layout></listOfLayouts></annotation>"""


def with_package(text, name, required, elements=""):
    space = f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1"'
    declared = text.replace("<sbml ", f'<sbml {space} {name}:required="{required}" ')
    return declared.replace("</model>", f"{elements}</model>")


MARKED_UP = {
    "layout in level 2": with_package(LEVEL_2, "layout", "false"),
    "broken layout": with_package(LEVEL_3, "layout", "false", BROKEN_LAYOUT),
    "broken annotation": LEVEL_2.replace('<model id="m">', f'<model id="m">{OLD_LAYOUT}'),
    "required render": with_package(LEVEL_3, "render", "true"),
    "unused comp": with_package(LEVEL_3, "comp", "true"),
    "unused distrib": with_package(LEVEL_3, "distrib", "true"),
    "ports": with_package(LEVEL_3, "comp", "true", "<comp:listOfPorts><comp:port/></comp:listOfPorts>"),
}
UNSET = {
    "the size of 'c'": LEVEL_2.replace(' size="1"', "").replace(
        "<ci>A</ci>", "<apply><times/><ci>c</ci><ci>A</ci></apply>"
    ),
    "the stoichiometry of 'A' in 'loss'": LEVEL_3.replace(' stoichiometry="1"', ""),
    "the stoichiometry 'n'": LEVEL_3.replace('stoichiometry="1"', 'id="n"'),
}


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "m.xml").write_text(text)
        return tmp_path / "m.xml"

    return saved


def assert_decays(network):
    model = build_model(network).model
    assert model.initial == {"A": 1}
    assert model.rhs(0.0, np.array([3.0]), {}).tolist() == [-3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MARKED_UP)
def test_markup_that_changes_no_number(saved, name):
    network = read_network(saved(MARKED_UP[name]))
    assert_decays(network)
    assert read_network(saved(with_values(network, {"A": 2}))).quantities["A"].value == 2


@pytest.mark.parametrize("what", UNSET)
def test_an_unset_size_or_stoichiometry_is_1_with_a_warning(saved, what):
    with pytest.warns(UserWarning, match=f"1 is assumed .*: {what}"):
        assert_decays(read_network(saved(UNSET[what])))


@pytest.mark.slow
def test_the_course_in_a_compartment_without_a_size(saved):
    with pytest.warns(UserWarning, match="1 is assumed"):
        problem = jaxfit.read_problem(saved(UNSET["the size of 'c'"]))
    assert problem.simulate(times=[1])["A"][0] == pytest.approx(1 / math.e, rel=1e-7)


def test_errors_name_the_lines_of_the_original_file(saved):
    with pytest.raises(InputError, match=r"line 7, reaction 'loss'.*'B'"):
        read_network(saved(MARKED_UP["broken annotation"].replace("<ci>A", "<ci>B")))


def test_a_reaction_without_a_rate(saved):
    with pytest.raises(InputError, match="reaction 'loss': it has no kinetic law, so nothing says"):
        read_network(saved(LEVEL_3.replace(LAW, "")))


def test_a_global_parameter_that_local_ones_hide(saved):
    parameter = '<listOfParameters><parameter id="k" value="1"/></listOfParameters>'
    text = LEVEL_2.replace(
        "<ci>A</ci></math>", f"<apply><times/><ci>k</ci><ci>A</ci></apply></math>{parameter}"
    )
    path = saved(text.replace("<listOfReactions>", f"{parameter}<listOfReactions>"))
    with pytest.raises(InputError, match=r"local parameters of that name\. Set those: loss\.k"):
        jaxfit.read_problem(path, {"time": [1], "A": [0.5]}, fix={"k": 2})
