"""`kiwisync check` tests the settings, the database and the credentials."""

from kiwisync.cli import output
from kiwisync.cli.shell import Accounts, Shell, command


@command("check")
def main(shell: Shell, account: Accounts = None) -> int:
    """Test the settings, database and credentials. Writes nothing."""
    from kiwisync.commands.check import check
    from kiwisync.engine.job import Runtime

    findings = []
    for finding in check(shell.settings(), Runtime(), account):
        findings.append(finding)
        if not shell.json and (finding.exit_code or not shell.quiet):
            output.print_line(f"{finding.result:<6}  {finding.subject}: {finding.detail}", indent=8)
    code = max(finding.exit_code for finding in findings)
    if shell.json:
        output.print_json({"exit_code": code, "findings": findings})
    return code
