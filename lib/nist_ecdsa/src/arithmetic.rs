//! The three operations that multiply a point. Their functions are neither generic nor inlined, so
//! they alone are compiled with this crate's settings.

use ecdsa::elliptic_curve::sec1::{FromSec1Point, ModulusSize, ToSec1Point};
use ecdsa::elliptic_curve::{CurveArithmetic, NonZeroScalar};
use ecdsa::signature::digest::Digest;
use ecdsa::signature::digest::block_api::BlockSizeUser;
use ecdsa::{EcdsaCurve, Signature, SigningKey, VerifyingKey, hazmat};

pub trait Arithmetic:
    EcdsaCurve<FieldBytesSize: ModulusSize>
    + CurveArithmetic<AffinePoint: FromSec1Point<Self> + ToSec1Point<Self>>
{
    type Hash: Digest + BlockSizeUser;

    /// Computes the public key, in constant time.
    fn key_pair(scalar: NonZeroScalar<Self>) -> SigningKey<Self>;

    /// Signs in constant time. It fails for a nonce that makes r or s zero.
    fn sign(
        key: &SigningKey<Self>,
        nonce: &NonZeroScalar<Self>,
        digest: &[u8],
    ) -> Option<Signature<Self>>;

    /// Verifies in variable time, since no input is secret.
    fn verifies(key: &VerifyingKey<Self>, digest: &[u8], signature: &Signature<Self>) -> bool;
}

macro_rules! arithmetic {
    ($curve:ty, $hash:ty) => {
        impl Arithmetic for $curve {
            type Hash = $hash;

            #[inline(never)]
            fn key_pair(scalar: NonZeroScalar<Self>) -> SigningKey<Self> {
                scalar.into()
            }

            #[inline(never)]
            fn sign(
                key: &SigningKey<Self>,
                nonce: &NonZeroScalar<Self>,
                digest: &[u8],
            ) -> Option<Signature<Self>> {
                Some(hazmat::sign_prehashed(key.as_nonzero_scalar(), nonce, digest).ok()?.0)
            }

            #[inline(never)]
            fn verifies(
                key: &VerifyingKey<Self>,
                digest: &[u8],
                signature: &Signature<Self>,
            ) -> bool {
                hazmat::verify_prehashed(&(*key.as_affine()).into(), digest, signature).is_ok()
            }
        }
    };
}

arithmetic!(p256::NistP256, fast_sha2::Sha256);
arithmetic!(p384::NistP384, sha2::Sha384);
