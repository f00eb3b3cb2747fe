//! Completions and the man page, both made from the command line's own description.

use std::io::{self, Write};

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::Value;

use crate::Cli;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-tool completions bash > ~/.local/share/bash-completion/completions/pvmfw-tool"
)]
pub struct Completions {
    /// The shell to print completions for
    shell: Shell,
}

impl Completions {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "pvmfw-tool", &mut script);
        // For bash, clap spells the hyphen in our name in two ways, and its cases then never match.
        print(&String::from_utf8(script)?.replace("pvmfw__subcmd__tool", "pvmfw__tool"), facts)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool man | man -l -")]
pub struct Man {}

impl Man {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let mut tool = Cli::command().disable_help_subcommand(true);
        tool.build();
        let mut page = Vec::new();
        let top = clap_mangen::Man::new(tool.clone());
        top.render_title(&mut page)?;
        top.render_name_section(&mut page)?;
        let mut page = String::from_utf8(page)?;
        page += &describe(&tool)?;
        add_commands(&tool, &mut page)?;
        print(&page, facts)
    }
}

/// One section for each command, all on the one page.
fn add_commands(parent: &clap::Command, page: &mut String) -> Result<()> {
    for command in parent.get_subcommands() {
        if command.has_subcommands() {
            add_commands(command, page)?;
        } else {
            let title = command.get_bin_name().unwrap_or_default().to_uppercase();
            *page +=
                &format!(".SH \"{title}\"\n{}", describe(command)?.replace("\n.SH ", "\n.SS "));
        }
    }
    Ok(())
}

fn describe(command: &clap::Command) -> Result<String> {
    let (man, mut text) = (clap_mangen::Man::new(command.clone()), Vec::new());
    man.render_synopsis_section(&mut text)?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let examples = help.split_once('\n').unwrap_or_default().1.replace('-', r"\-");
    Ok(format!("{}.SH EXAMPLES\n.nf\n{examples}\n.fi\n", String::from_utf8(text)?))
}

fn print(text: &str, facts: &mut Value) -> Result<()> {
    facts["text"] = text.into();
    if terminal::is_json() { Ok(()) } else { Ok(io::stdout().write_all(text.as_bytes())?) }
}
