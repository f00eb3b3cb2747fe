//! Says which stages led to this guest. Run it as root, in a guest of pvmfw.

use pvmfw_guest::Identity;

fn main() {
    match Identity::find().and_then(|identity| Ok(identity.chain()?.certificates().to_vec())) {
        Ok(stages) => stages.iter().for_each(|it| println!("{:?}, {} mode", it.name, it.mode)),
        Err(error) => println!("there is no identity: {error}"),
    }
}
