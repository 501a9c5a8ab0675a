"""A small PEtab problem with synthetic data: A is supplied at the rate v, and decays at the rate k."""

MODEL = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="1" hasOnlySubstanceUnits="false"
  boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="lambda" value="0.5" constant="true"/>
  <parameter id="v" value="0" constant="true"/></listOfParameters>
<listOfReactions><reaction id="turnover" reversible="true">
  <listOfProducts><speciesReference species="A" stoichiometry="1" constant="true"/></listOfProducts>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>cell</ci>
    <apply><minus/><ci>v</ci><apply><times/><ci>lambda</ci><ci>A</ci></apply></apply></apply></math>
  </kineticLaw></reaction></listOfReactions>
</model></sbml>
"""

FIRST = {
    "problem.yaml": """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  measurement_files: [measurements.tsv]
  observable_files: [observables.tsv]
""",
    "model.xml": MODEL,
    "parameters.tsv": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|objectivePriorType|objectivePriorParameters
lambda|log10|0.01|10|0.25|1|parameterScaleNormal|-0.5;0.75
gamma|log10|0.01|100|2.5|1||
E|lin|0.01|10|0.5|1||
supply|lin|||1.5|0||
""",  # noqa: E501
    "conditions.tsv": "conditionId|v|A\nfed|supply|\nstarved|0|\nspiked|0.5|9.5\n",
    "observables.tsv": """observableId|observableFormula|noiseFormula
level|observableParameter1_level * A + observableParameter2_level|noiseParameter1_level
""",
    "measurements.tsv": """observableId|preequilibrationConditionId|simulationConditionId|measurement|time|observableParameters|noiseParameters
level||starved|1.5|2|gamma;0|E
level|fed|starved|9.25|2|gamma;0|E
level|fed|spiked|7.5|2|1;0.5|0.25
level||fed|14.5|inf|gamma;0|E
""",  # noqa: E501
}

SECOND = {
    "problem.yaml": """format_version: 2.0.0
parameter_files: [parameters.tsv]
model_files:
  one: {location: model.xml, language: sbml}
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
measurement_files: [measurements.tsv]
observable_files: [observables.tsv]
mapping_files: [mapping.tsv]
""",
    "model.xml": MODEL,
    "mapping.tsv": "petabEntityId|modelEntityId\nk|lambda\n",
    "parameters.tsv": """parameterId|lowerBound|upperBound|nominalValue|estimate
k|0.01|10|0.25|true
dose|0|9|3|true
""",
    "conditions.tsv": """conditionId|targetId|targetValue
fed|v|dose / 2
starved|v|0
bolus|A|A + dose
""",
    "experiments.tsv": """experimentId|time|conditionId
rest|-inf|fed
rest|0|
rest|1|starved
doses|-2|
doses|1|bolus
doses|3|bolus
doses|3|fed
""",
    "observables.tsv": "observableId|observableFormula|noiseFormula\nlevel|A|1\n",
    "measurements.tsv": """observableId|experimentId|measurement|time
level|rest|0|1
level|rest|0|3
level|doses|0|1
level|doses|0|4
level|doses|0|inf
level||0|2
""",
}


def write(folder, files, **changes):
    """`changes` has, for the stem of a file's name, a function of its text or a pair to replace."""
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        change = changes.get(name.partition(".")[0], str)
        new = change(text) if callable(change) else text.replace(*change)
        assert new != text or change is str
        (folder / name).write_text(new.replace("|", "\t"), encoding="utf-8")
    return folder / "problem.yaml"
